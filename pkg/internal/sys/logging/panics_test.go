package logging

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func failUnder(counter *PanicCounter) (err error) {
	defer counter.Catch(&err)
	panic("secret")
}

func TestEachPanicIsCountedAndFewAreLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		counter := &PanicCounter{Log: slog.New(slog.NewTextHandler(&log, nil))}
		for range 4 {
			if err := failUnder(counter); !errors.Is(err, ErrPanic) || strings.Contains(err.Error(), "secret") {
				t.Errorf("got %v", err)
			}
			time.Sleep(ThrottlePeriod / 2)
		}
		if stacks := strings.Count(log.String(), "logging.failUnder"); counter.Load() != 4 || stacks != 2 {
			t.Errorf("%d were counted and %d logged", counter.Load(), stacks)
		}
	})
}

func TestNilPanicCounterCatchesNothing(t *testing.T) {
	defer func() {
		if cause := recover(); cause != "secret" {
			t.Errorf("got %v", cause)
		}
	}()
	t.Error("returned", failUnder(nil))
}
