package logging

import (
	"errors"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"
)

// ErrPanic stands for a panic. Clients may read it, so the cause goes only to the log.
var ErrPanic = errors.New("internal error (the resolver's log has the details)")

// logInterval keeps a client that can cause a panic from flooding the log.
const logInterval = 10 * time.Second

// A PanicCounter counts and logs panics. It is safe for concurrent use. A nil PanicCounter
// lets them go on, so that the tests of a package see its bugs.
type PanicCounter struct {
	Log *slog.Logger

	mu     sync.Mutex
	count  uint64
	logged time.Time
}

// Catch is to be deferred. It ends a panic, and then sets *err unless err is nil.
func (t *PanicCounter) Catch(err *error) {
	if cause := recover(); cause != nil {
		if caught := t.Note(cause); err != nil {
			*err = caught
		}
	}
}

// Note takes what a deferred function has recovered, with attributes for the log.
func (t *PanicCounter) Note(cause any, attrs ...any) error {
	if t == nil {
		panic(cause)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.count++; time.Since(t.logged) >= logInterval {
		t.logged = time.Now()
		t.Log.With(attrs...).Error("a panic was caught; please report this as a bug", "panic", cause, "stack", string(debug.Stack()))
	}
	return ErrPanic
}

// Load returns how many there have been.
func (t *PanicCounter) Load() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.count
}
