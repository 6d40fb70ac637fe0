// Package panics keeps a bug that one query meets from ending the daemon.
//
// Every goroutine that works for a query, or parses what the network sent, turns
// a panic into an error here, and then fails as it would for any other error.
package panics

import (
	"errors"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"
)

// ErrCaught stands for a panic. Clients may read it, so the cause goes only to the log.
var ErrCaught = errors.New("internal error (the resolver's log has the details)")

// logInterval keeps a client that can cause a panic from flooding the log.
const logInterval = 10 * time.Second

// A Tally counts and logs panics. It is safe for concurrent use. A nil Tally
// lets them go on, so that the tests of a package see its bugs.
type Tally struct {
	Log *slog.Logger

	mu     sync.Mutex
	count  uint64
	logged time.Time
}

// Catch is to be deferred. It ends a panic, and then sets *err unless err is nil.
func (t *Tally) Catch(err *error) {
	if cause := recover(); cause != nil {
		if caught := t.Note(cause); err != nil {
			*err = caught
		}
	}
}

// Note takes what a deferred function has recovered, with attributes for the log.
func (t *Tally) Note(cause any, attrs ...any) error {
	if t == nil {
		panic(cause)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.count++; time.Since(t.logged) >= logInterval {
		t.logged = time.Now()
		t.Log.With(attrs...).Error("a panic was caught; please report this as a bug", "panic", cause, "stack", string(debug.Stack()))
	}
	return ErrCaught
}

// Load returns how many there have been.
func (t *Tally) Load() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.count
}
