package resolve

import (
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A requestKind says what a flight is for, and so how its result is checked and cached.
type requestKind uint8

const (
	forClient    requestKind = iota
	forTrust                 // a DS or DNSKEY set in a chain of trust
	forAddress               // of a name server
	forRenewal               // of a delegation; it has no result
	forMinimised             // one minimised query; its result is the reply
	forScript
)

// A request says what a flight gets. Tasks with equal ones share it.
type request struct {
	wire.Question
	kind   requestKind
	flags  wire.Flags  // of a minimised query
	view   wire.View   // of a script
	subnet wire.Subnet // of a client, in a zone that is told it
	up     *Upstream
	server netip.AddrPort // of a minimised query; for a script, the client if it may read that
}

// A wait is a task's interest in a flight. It stays when that is done, and so
// gives the task the same result in each later pass.
type wait struct {
	*flight
	leads bool // the task has started the flight
	// hasBudget is set while the flight has the task's budget.
	hasBudget bool
}

func (t *Task) waitFor(want *request) *wait {
	for i := range t.waits {
		if t.waits[i].request == *want {
			return &t.waits[i]
		}
	}
	return nil
}

func (t *Task) forget(f *flight) {
	t.waits = slices.DeleteFunc(t.waits, func(w wait) bool { return w.flight == f })
}

// collect reports whether the flight is done, and if so takes the budget back.
func (t *Task) collect(w *wait) (done bool) {
	if !w.done.Load() {
		return false
	}
	if w.hasBudget && w.spent.lookups >= t.lookups { // else the task has gone on without it
		t.budget = w.spent
	}
	if w.hasBudget = false; t.own != nil && isAbort(w.err) {
		t.exhausted = w.err // so that it frees its slot too, and tries no other server
	}
	return true
}

// fetchStep is await for a step, unless that has failed a moment ago. It refreshes
// if an older step is cached.
func (t *Task) fetchStep(want request, from iterate.ZoneCut, refreshes bool) (wire.AnswerStep, error) {
	if t.waitFor(&want) == nil {
		if failure, ok := t.recentFailure(&want); ok {
			if t.trace != nil {
				t.trace.Notef(trace.Cache, "%s failed a moment ago: %s", want.Question, failure.Cause)
			}
			if failure.Status == wire.Bogus { // a client that sets CD wants the data
				return failure, nil
			}
			return wire.AnswerStep{}, failure.Cause
		}
	}
	f, err := t.await(&want, func(f *fetch) { f.beginStep(from, refreshes) })
	if err != nil {
		return wire.AnswerStep{}, err
	}
	return f.chain[0].AnswerStep, nil
}

// await returns the flight of a request once that has succeeded. If none is
// under way it starts one, which init gives its first stage.
func (t *Task) await(want *request, init func(*fetch)) (*flight, error) {
	for {
		w := t.waitFor(want)
		if w == nil {
			if err := t.join(want, init); err != nil {
				t.localFailures++
				return nil, err
			}
			continue
		}
		if t.collect(w) {
			if w.leaderOnly && !w.leads {
				t.forget(w.flight)
				continue
			}
			return w.flight, w.err
		}
		// A flight of the task's own ends by the deadline that they share.
		if w.leads && w.deadline.Equal(t.Deadline) || t.alarm.Before(t.now, t.Deadline, t.waker) {
			return nil, async.ErrPending
		}
		return nil, wire.Errorf(wire.EDENoReachableAuthority, "no answer for %s in time", want.Question)
	}
}

// join adds a wait for a request. A new flight draws on the task's budget and time.
func (t *Task) join(want *request, init func(*fetch)) error {
	f, leads, err := t.resolver.Inflight.join(t, want, true, func() *flight {
		f := t.newFlight(want, t.waker).work
		if f.budget, f.budgetOwner = t.budget, t.waker; t.own != nil {
			f.depth, f.budgetOwner, f.fellBack = t.own.depth+1, t.own.budgetOwner, t.fellBack && want.up != nil && want.up.isRoot()
			t.own.waitingOn.Store(f.flight)
		}
		if want.kind != forMinimised { // whose followers may have more time
			f.Deadline, f.deadline = t.Deadline, t.Deadline
		}
		if want.kind == forTrust || want.kind == forAddress {
			f.trace = t.trace.Nested()
		}
		init(f)
		return f.flight
	})
	if err != nil {
		return err
	}
	if t.own != nil {
		t.own.waitingSince.Store(0) // it is f that may be shed
	}
	if t.waits = append(t.waits, wait{f, leads, leads}); leads {
		f.Wake()
	} else if want.kind != forMinimised {
		t.lookups++
	}
	return nil
}

// startRefresh starts a refresh with a budget and a deadline of its own, unless one
// is under way: it then returns nil. leader may be nil.
func (t *Task) startRefresh(want *request, from iterate.ZoneCut, leader async.Waker) (*flight, error) {
	f, leads, err := t.resolver.Inflight.join(t, want, false, func() *flight {
		f := t.newFlight(want, leader).work
		f.sharedWait = t.sharedWait
		f.beginStep(from, true)
		return f.flight
	})
	if !leads {
		return nil, err
	}
	f.Wake()
	return f, nil
}
