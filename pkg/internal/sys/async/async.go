// Package async lets work wait without a goroutine of its own.
//
// A function that would have to wait returns ErrPending instead, having arranged
// for a Waker to be woken. It is then called again with the same arguments. A
// wake-up promises nothing, so the second call may be pending too.
package async

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// ErrPending says that a result is not there yet. It is never wrapped.
var ErrPending = errors.New("the result is pending")

// Pending reports whether err is ErrPending.
func Pending(err error) bool { return err == ErrPending } //nolint:errorlint // it is never wrapped

// A Waker is told that what it waits for may be there. It goes on with its work
// on the caller's goroutine, so Wake is called with no lock held.
type Waker interface{ Wake() }

// A Serial makes the passes of one piece of work take turns, whichever goroutines wake it.
type Serial struct{ wakes atomic.Int32 }

// Run calls pass, which must not panic. If a pass is under way, Run returns at
// once, and the goroutine of that pass makes another.
func (s *Serial) Run(pass func()) {
	if s.wakes.Add(1) > 1 {
		return
	}
	for wakes := int32(1); wakes > 0; wakes = s.wakes.Add(-wakes) {
		pass()
	}
}

// An Alarm wakes at the earliest moment that it was asked to. The zero value is unset.
type Alarm struct {
	timer *time.Timer
	at    time.Time
}

// Before reports whether at lies ahead of now, and if so has w woken by then.
func (a *Alarm) Before(now, at time.Time, w Waker) bool {
	if !now.Before(at) {
		return false
	}
	if a.timer == nil {
		a.timer, a.at = time.AfterFunc(at.Sub(now), w.Wake), at
		return true
	}
	if !a.timer.Stop() || at.Before(a.at) {
		a.at = at
	}
	a.timer.Reset(a.at.Sub(now))
	return true
}

// Stop releases the timer.
func (a *Alarm) Stop() {
	if a.timer != nil {
		a.timer.Stop()
	}
}

// A Signal is the Waker of a goroutine that can afford to block.
type Signal chan struct{}

// NewSignal returns a Signal that remembers one wake-up.
func NewSignal() Signal { return make(Signal, 1) }

// Wake never blocks.
func (s Signal) Wake() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Await calls pass until it is no longer pending, or ctx ends.
func (s Signal) Await(ctx context.Context, pass func() error) error {
	for {
		if err := pass(); !Pending(err) {
			return err
		}
		select {
		case <-s:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
