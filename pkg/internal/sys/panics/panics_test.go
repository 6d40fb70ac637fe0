package panics

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func failUnder(tally *Tally) (err error) {
	defer tally.Catch(&err)
	panic("secret")
}

func TestEachPanicIsCountedAndFewAreLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		tally := &Tally{Log: slog.New(slog.NewTextHandler(&log, nil))}
		for range 4 {
			if err := failUnder(tally); !errors.Is(err, ErrCaught) || strings.Contains(err.Error(), "secret") {
				t.Errorf("got %v", err)
			}
			time.Sleep(logInterval / 2)
		}
		if stacks := strings.Count(log.String(), "panics.failUnder"); tally.Load() != 4 || stacks != 2 {
			t.Errorf("%d were counted and %d logged", tally.Load(), stacks)
		}
	})
}

func TestNilTallyCatchesNothing(t *testing.T) {
	defer func() {
		if cause := recover(); cause != "secret" {
			t.Errorf("got %v", cause)
		}
	}()
	t.Error("returned", failUnder(nil))
}
