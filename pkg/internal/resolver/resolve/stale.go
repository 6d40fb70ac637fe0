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

// Oldest returns the moment at or before which a step must have expired to be of no more use.
func (p StalePolicy) Oldest(now wire.Time) wire.Time {
	if p.Max < 0 {
		return 0
	}
	return now - wire.Time(p.Max/time.Second)
}

// allows excludes data with a TTL of 0, which was for one use only.
func (p StalePolicy) allows(step *wire.AnswerStep, now wire.Time) bool {
	return step.Expires > p.Oldest(now) && step.Expires > step.StoredAt
}

// refreshOrStale starts a refresh of an expired step and waits a while for it.
// Only the task that starts it waits; for all others the stale step is the answer.
func (t *Task) refreshOrStale(want *request, from iterate.ZoneCut, expired wire.AnswerStep) (wire.AnswerStep, error) {
	w := t.waitFor(want)
	if w == nil {
		if failure, ok := t.recentFailure(want); ok && isDisproved(&failure) {
			return failure, nil
		} else if ok {
			step := t.asStale(expired, failure.Cause.Text)
			step.Expires = failure.Expires // nobody will ask upstream before, so the caches may repeat it
			return step, nil
		}
		refresh, err := t.startRefresh(want, from, t.waker)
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
		// A prompt reply may bring the later steps along. After a slow one's share of
		// the wait, the chain goes on from the stale step, so that those get theirs.
		if t.alarm.Before(t.now, t.refreshingSince.Add(t.resolver.Stale.After/4), t.waker) {
			return wire.AnswerStep{}, async.ErrPending
		}
		t.usesStale = true
		return t.asStale(expired, "it is being refreshed"), nil
	}
	t.sharedWait = max(t.sharedWait, w.spent.sharedWait)
	if w.err != nil {
		return t.asStale(expired, w.err.Error()), nil
	}
	step := w.chain[0].AnswerStep
	if step.Status == wire.Bogus && !isDisproved(&step) {
		return t.asStale(expired, step.Cause.Text), nil
	}
	return step, nil
}

// AwaitsRefresh reports whether this pass has used a stale step that a refresh
// may yet replace in time. If so the task is woken, and its result is not final.
func (t *Task) AwaitsRefresh() bool {
	return t.usesStale && t.alarm.Before(t.now, t.Deadline, t.waker) && t.alarm.Before(t.now, t.refreshingSince.Add(t.resolver.Stale.After), t.waker)
}

func (t *Task) asStale(step wire.AnswerStep, why string) wire.AnswerStep {
	now := t.Second()
	step.StoredAt, step.Expires, step.FixedTTL = now, now, true
	step.Cause = &wire.Error{Code: wire.EDEStaleAnswer, Text: why}
	if step.Rcode == wire.NXDomain {
		step.Cause.Code = wire.EDEStaleNXDomain
	}
	for set := range step.Sets {
		set.TTL = staleTTL
		if until, signed := set.SignedUntil(now); signed && until < now+staleTTL {
			step.Status = wire.Indeterminate // we can no longer vouch for it
		}
	}
	if t.trace != nil {
		t.trace.Notef(trace.Cache, "the expired answer serves: %s", why)
	}
	return step
}
