package resolve

import (
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
)

// A flight is one execution shared by all who make the same request, as in
// singleflight, and then its result. It has no goroutine: it runs on that of
// whoever wakes it, and goes on whether or not anyone still waits.
type flight struct {
	request
	tableSlot
	leader      async.Waker
	budgetOwner async.Waker // the task whose budget it spends
	deadline    time.Time
	depth       int32 // how many flights wait for it, each having started the next

	serial       async.Serial
	work         *fetch // used only under serial; nil once it is done
	aborted      atomic.Pointer[error]
	waitingOn    atomic.Pointer[flight]
	waitingSince atomic.Int64 // for any reply or for a script, by Limiter.Clock; else 0

	// The rest is for reading once done is set.
	done atomic.Bool
	// leaderOnly marks a failure that was the leader's own. Others try for themselves.
	leaderOnly bool
	answered   bool              // by a script
	chain      []scrub.NamedStep // the step wanted, and the later steps that came along
	result     *upstream.Result  // of a minimised query
	err        error
	spent      budget
}

// newFlight returns a flight with a budget and a deadline of its own. Its work needs a first stage.
func (t *Task) newFlight(want *request, leader async.Waker) *flight {
	f := fetches.Get().(*fetch)
	fl := &flight{request: *want, leader: leader, work: f}
	t.resolver.Begin(&f.Task, t.epoch, t.now, fl, t.trace)
	f.Mode, f.own, f.flight = t.Mode, fl, fl
	fl.budgetOwner, fl.deadline = fl, f.Deadline
	return fl
}

// Wake implements async.Waker.
func (fl *flight) Wake() { fl.serial.Run(fl.advance) }

// BudgetOwner identifies the budget that the flight draws on, so that a test can count its queries.
func (fl *flight) BudgetOwner() any { return fl.budgetOwner }

// abort ends the flight with an error that says nothing about its name.
func (fl *flight) abort(cause error) {
	fl.waitingSince.Store(0)
	fl.aborted.Store(&cause)
	fl.Wake()
}

func (fl *flight) advance() {
	f := fl.work
	if f == nil {
		return
	}
	err := f.advance()
	if async.Pending(err) {
		return
	}
	fl.err = err
	f.cleanUp()
	inflight := f.resolver.Inflight
	fl.spent, fl.work = f.budget, nil
	*f = fetch{}
	fetches.Put(f)
	inflight.finish(fl)
}
