package resolve

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A fetch does the work of a flight, most often getting a step from upstream.
// It is reused afterwards, so nothing that may outlast the flight points to it.
type fetch struct {
	Task
	*flight

	// stage does the next piece of work and sets its successor, nil after the last.
	stage   func(*fetch) error
	started bool

	// What it waits for, beside other fetches.
	ticket     zonelimit.Ticket
	askedAt    time.Time
	exchange   *upstream.Exchange
	race       *forward.Race
	background *background

	stepFetch
}

var fetches = sync.Pool{New: func() any { return new(fetch) }}

// advance takes as many stages as can be done without waiting.
func (f *fetch) advance() (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = f.resolver.Panics.Report(cause, "question", f.String())
		}
	}()
	if f.started {
		f.Resume(time.Now())
	}
	f.started = true
	if cause := f.aborted.Load(); cause != nil {
		return *cause
	}
	for err == nil && f.stage != nil {
		err = f.stage(f)
	}
	return err
}

// cleanUp releases all that the fetch holds, and decides whether a failure is shared and cached.
func (f *fetch) cleanUp() {
	defer f.resolver.Panics.Catch(&f.err)
	f.End()
	f.waitingOn.Store(nil)
	f.stopAsking()
	switch {
	case f.kind == forMinimised, f.kind == forScript:
	case f.err == nil && (f.chain == nil || f.chain[0].Status != wire.Bogus):
	case errors.Is(f.err, zonelimit.ErrBusy):
		f.localFailures++ // true for all who ask now, but not worth remembering
	// The first fetch had the whole budget and all the time, so another would fare no better.
	case f.lookupsBefore > 0 && (f.localFailures > f.localFailuresBefore || f.crypto.Spent() || f.OutOfTime()):
		f.leaderOnly = true
		f.localFailures++
	default:
		f.rememberFailure()
	}
}

// closestCut returns the closest cached delegation that lies within q's upstream.
func (t *Task) closestCut(q wire.Question, up *Upstream) iterate.ZoneCut {
	if up.forwards() && !up.First {
		return iterate.ZoneCut{}
	}
	return t.resolver.Iterator.ClosestCut(up.Zone, q.AuthorityName(), t.Second(), t.Second())
}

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
