package resolve

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A StalePolicy says when expired data may serve (RFC 8767).
type StalePolicy struct {
	Max   time.Duration // how long past its end; 0 for never, negative for no limit
	After time.Duration // how long a client waits for the refresh first
}

// staleTTL is the TTL that RFC 8767 §4 recommends.
const staleTTL = 30

// Oldest returns the moment at or before which a link must have expired to be of no more use.
func (p StalePolicy) Oldest(now wire.Time) wire.Time {
	if p.Max < 0 {
		return 0
	}
	return now - wire.Time(p.Max/time.Second)
}

// allows excludes data with a TTL of 0, which was for one use only.
func (p StalePolicy) allows(link *wire.Link, now wire.Time) bool {
	return link.Expires > p.Oldest(now) && link.Expires > link.Born
}

// refreshOrStale starts a refresh of an expired link and waits a while for it.
// Only the task that starts it waits; for all others the stale link is the answer.
func (t *Task) refreshOrStale(want *request, from iterate.Position, expired wire.Link) (wire.Link, error) {
	w := t.waitFor(want)
	if w == nil {
		if failure, ok := t.recentFailure(want); ok && isDisproved(&failure) {
			return failure, nil
		} else if ok {
			link := t.asStale(expired, failure.Note.Text)
			link.Expires = failure.Expires // nobody will ask upstream before, so the caches may repeat it
			return link, nil
		}
		refresh, err := t.startApart(want, from, t.waker)
		if err != nil {
			return t.asStale(expired, err.Error()), nil
		} else if refresh == nil {
			return t.asStale(expired, "it is being refreshed"), nil
		}
		if t.refreshingSince.IsZero() {
			t.refreshingSince = t.now
		}
		t.waits = append(t.waits, wait{flight: refresh, leads: true})
		w = &t.waits[len(t.waits)-1]
	}
	if !w.done.Load() {
		// A prompt reply may bring the later links along. After a slow one's share of
		// the wait, the chain goes on from the stale link, so that those get theirs.
		if t.alarm.Before(t.now, t.refreshingSince.Add(t.resolver.Stale.After/4), t.waker) {
			return wire.Link{}, async.ErrPending
		}
		t.usesStale = true
		return t.asStale(expired, "it is being refreshed"), nil
	}
	t.sharedWait = max(t.sharedWait, w.spent.sharedWait)
	if w.err != nil {
		return t.asStale(expired, w.err.Error()), nil
	}
	link := w.chain[0].Link
	if link.Status == wire.Bogus && !isDisproved(&link) {
		return t.asStale(expired, link.Note.Text), nil
	}
	return link, nil
}

// AwaitsRefresh reports whether this step has used a stale link that a refresh
// may yet replace in time. If so the task is woken, and its result is not final.
func (t *Task) AwaitsRefresh() bool {
	return t.usesStale && t.alarm.Before(t.now, t.Deadline, t.waker) && t.alarm.Before(t.now, t.refreshingSince.Add(t.resolver.Stale.After), t.waker)
}

func (t *Task) asStale(link wire.Link, why string) wire.Link {
	now := t.Second()
	link.Born, link.Expires, link.Static = now, now, true
	link.Note = &wire.Error{Code: wire.EDEStaleAnswer, Text: why}
	if link.Rcode == wire.NXDomain {
		link.Note.Code = wire.EDEStaleNXDomain
	}
	for set := range link.Sets {
		set.TTL = staleTTL
		if until, signed := set.SignedUntil(now); signed && until < now+staleTTL {
			link.Status = wire.Indeterminate // we can no longer vouch for it
		}
	}
	if t.trace != nil {
		t.trace.Notef(trace.Cache, "the expired answer serves: %s", why)
	}
	return link
}
