package logging

import (
	"errors"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
)

// ErrPanic stands for a panic. Clients may read it, so the cause goes only to the log.
var ErrPanic = errors.New("internal error (the resolver's log has the details)")

// A PanicCounter keeps a bug that one query meets from ending the daemon: every
// goroutine that works for a query, or parses what the network sent, turns a panic
// into an error here. It is safe for concurrent use. A nil one lets panics go on,
// so that the tests of a package see its bugs.
type PanicCounter struct {
	Log *slog.Logger

	count    atomic.Uint64
	throttle Throttle
}

// Catch is to be deferred. It ends a panic, and then sets *err unless err is nil.
func (c *PanicCounter) Catch(err *error) {
	if cause := recover(); cause != nil {
		if caught := c.Report(cause); err != nil {
			*err = caught
		}
	}
}

// Report takes what a deferred function has recovered, with attributes for the log.
func (c *PanicCounter) Report(cause any, attrs ...any) error {
	if c == nil {
		panic(cause)
	}
	c.count.Add(1)
	if _, ok := c.throttle.allow(); ok {
		c.Log.With(attrs...).Error("a panic was caught; please report this as a bug", "panic", cause, "stack", string(debug.Stack()))
	}
	return ErrPanic
}

// Load returns how many there have been.
func (c *PanicCounter) Load() uint64 { return c.count.Load() }
