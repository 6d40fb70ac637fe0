package logging

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLinesAreWrittenOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lines = 100
		reader, stuck := io.Pipe()
		var lost uint64
		w := NewWriter(stuck, 1000, func(n uint64) { lost += n })
		for i := range lines {
			fmt.Fprintf(w, "%199d\n", i)
		}
		go func() {
			w.Close(time.Hour)
			stuck.Close()
		}()
		text, _ := io.ReadAll(reader)
		if got := strings.Join(strings.Fields(string(text)), " "); got != "0 1 2 3 4" || lost != lines-5 {
			t.Errorf("got %q, and %d lost", got, lost)
		}
	})
}

func TestCloseGivesUpOnAStuckReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, stuck := io.Pipe()
		defer reader.Close()
		w, start := NewWriter(stuck, 1000, func(uint64) {}), time.Now()
		fmt.Fprintln(w, "never read")
		w.Close(time.Second)
		if _, err := fmt.Fprintln(w, "too late"); err != nil || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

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
