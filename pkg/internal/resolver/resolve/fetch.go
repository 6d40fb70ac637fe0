package resolve

import (
	"errors"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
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
