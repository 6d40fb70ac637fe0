package resolve

import (
	"context"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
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
func (t *Task) refreshOrStale(ctx context.Context, want request, expired wire.Link) (wire.Link, error) {
	r := t.resolver
	if failure, ok := t.recentFailure(want); ok {
		if isDisproved(&failure) {
			return failure, nil
		}
		link := asStale(ctx, expired, failure.Note.Text)
		link.Expires = failure.Expires // nobody will ask upstream before, so the caches may repeat it
		return link, nil
	}
	if r.refreshes.Load() >= int64(r.MaxInflight) {
		return asStale(ctx, expired, "too many refreshes are under way"), nil
	}
	refresh := r.NewTask(t.epoch) // it outlives this task if need be
	refresh.sharedWait = t.sharedWait
	f, leads, _ := r.flights.join(refresh, want)
	if !leads {
		return asStale(ctx, expired, "it is being refreshed"), nil
	}
	done := make(chan struct{})
	r.refreshes.Add(1)
	go refresh.leadBehind(trace.Carry(r.ctx, ctx), f, done)
	if t.OnStaleWait != nil {
		t.OnStaleWait()
	}
	if t.staleAt.IsZero() {
		t.staleAt = time.Now().Add(r.Stale.After)
	}
	if !waitUntil(ctx, t.staleAt, done) {
		return asStale(ctx, expired, "it is being refreshed"), nil
	}
	t.sharedWait = refresh.sharedWait
	link, err := t.take(f)
	if err != nil {
		return asStale(ctx, expired, err.Error()), nil
	} else if link.Status == wire.Bogus && !isDisproved(&link) {
		return asStale(ctx, expired, link.Note.Text), nil
	}
	return link, nil
}

func (t *Task) leadBehind(ctx context.Context, f *flight, done chan<- struct{}) {
	defer close(done)
	defer t.resolver.refreshes.Add(-1)
	defer t.resolver.Panics.Catch(nil)
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	t.lead(ctx, f)
}

func waitUntil(ctx context.Context, deadline time.Time, done <-chan struct{}) bool {
	wait := time.Until(deadline)
	if wait <= 0 {
		return false
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

func asStale(ctx context.Context, link wire.Link, why string) wire.Link {
	now := wire.Now()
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
	if t := trace.From(ctx); t != nil {
		t.Notef(trace.Cache, "the expired answer serves: %s", why)
	}
	return link
}
