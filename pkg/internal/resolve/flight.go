package resolve

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/panics"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A purpose says who wants a link, and so how it is checked and filed.
type purpose uint8

const (
	forClient purpose = iota
	forTrust
	forAddress
)

type request struct {
	wire.Question
	up      *Upstream
	purpose purpose
}

// A flight is a fetch under way. Its leader does the work on its own goroutine
// and budget, and tasks with the same request wait for the outcome.
type flight struct {
	key    flightKey
	leader *Task
	done   chan struct{} // made for the first who waits
	outcome
}

type flightKey struct {
	request
	epoch cache.Epoch
}

type outcome struct {
	chain []scrub.Step
	err   error
	// private marks a failure that was the leader's own. Others try for themselves.
	private bool
}

type flights struct {
	mu    sync.Mutex
	byKey map[flightKey]*flight
}

// join returns the flight for a request, which t leads if there was none. It
// fails if the flight's leader waits, through however many others, for t.
func (fs *flights) join(t *Task, want request) (f *flight, leads bool, err error) {
	key := flightKey{want, t.epoch}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f, flying := fs.byKey[key]
	if !flying {
		f = &flight{key: key, leader: t}
		fs.byKey[key] = f
		return f, true, nil
	}
	for next := f; next != nil && next.leader != nil; next = next.leader.waitingOn {
		if next.leader == t {
			return nil, false, wire.Errorf(wire.EDENoReachableAuthority, "loop of name servers: %s is needed to resolve itself", want.Question)
		}
	}
	if t.waitingOn = f; f.done == nil {
		f.done = make(chan struct{})
	}
	return f, false, nil
}

func (fs *flights) leave(t *Task) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	t.waitingOn = nil
}

func (fs *flights) land(f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.byKey, f.key)
	if f.leader = nil; f.done != nil {
		close(f.done)
	}
}

// share fetches a link, or waits for whoever is fetching it.
func (t *Task) share(ctx context.Context, want request) (wire.Link, error) {
	for {
		if failure, ok := t.recentFailure(want); ok {
			if tr := trace.From(ctx); tr != nil {
				tr.Notef(trace.Cache, "%s failed a moment ago: %s", want.Question, failure.Note)
			}
			return failureOutcome(failure)
		}
		f, leads, err := t.resolver.flights.join(t, want)
		if err != nil {
			t.mishaps++
			return wire.Link{}, err
		}
		if leads {
			t.lead(ctx, f)
		} else if err := t.await(ctx, f); err != nil {
			return wire.Link{}, err
		}
		if leads || !f.private {
			return t.take(f)
		}
	}
}

func (t *Task) take(f *flight) (wire.Link, error) {
	if f.err != nil {
		return wire.Link{}, f.err
	}
	if f.key.purpose == forClient {
		t.tails, t.tailType = f.chain[1:], f.key.Type
	}
	return f.chain[0].Link, nil
}

func (t *Task) await(ctx context.Context, f *flight) error {
	defer t.resolver.flights.leave(t)
	t.lookups++
	select {
	case <-f.done:
		return nil
	case <-ctx.Done():
		return outOfTime(ctx, f.key.Question)
	}
}

func outOfTime(ctx context.Context, q wire.Question) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return wire.Errorf(wire.EDENoReachableAuthority, "no answer for %s in time", q)
	}
	return fmt.Errorf("resolving %s: %w", q, context.Cause(ctx))
}

func (t *Task) lead(ctx context.Context, f *flight) {
	f.outcome = outcome{err: panics.ErrCaught} // stands only after a panic
	defer t.resolver.flights.land(f)
	want, mishaps, isFirst := f.key.request, t.mishaps, t.lookups == 0

	if t.lookups++; t.lookups > maxLookups {
		t.exhaust("limit of %d look-ups reached", maxLookups)
	} else if t.depth >= maxDepth {
		t.exhaust("limit of %d nested look-ups reached", maxDepth)
	}
	if t.exhausted != nil {
		f.err = t.exhausted
	} else {
		t.depth++
		f.chain, f.err = t.fetch(ctx, want)
		t.depth--
	}
	if f.err == nil && f.chain[0].Status != wire.Bogus {
		return
	}
	if errors.Is(f.err, iterate.ErrBusy) {
		t.mishaps++
		return // true for all who ask now, but not worth remembering
	}
	// The first fetch had the whole budget and all the time, so another would fare no better.
	hindered := t.mishaps > mishaps || t.budget.Spent() || ctx.Err() != nil
	if f.private = hindered && !isFirst || errors.Is(ctx.Err(), context.Canceled); f.private {
		t.mishaps++
	} else {
		t.rememberFailure(want, &f.outcome)
	}
}
