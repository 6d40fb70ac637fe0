// Package resolve answers one link of a chain from the cache or from upstream.
//
// Whichever way the data comes, by iteration or from a forwarder, it is here
// that identical questions share one fetch, that replies are validated and
// cached, that failures are remembered, and that stale data steps in.
package resolve

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/panics"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Patience is the longest that a resolution takes, so that a client hears back within 10 s.
const Patience = 9 * time.Second

// Options configures a Resolver.
type Options struct {
	Cache     *cache.Cache
	Shared    SharedCache // may be nil
	Iterator  *iterate.Iterator
	Upstreams Upstreams
	// LocalAddresses finds name servers in local data. It may be nil.
	LocalAddresses func(q wire.Question) ([]netip.Addr, bool)

	Validator *dnssec.Validator // nil turns validation off
	Denials   *dnssec.Denials   // nil turns aggressive use of NSEC off
	// NoSynthesis lists the zones whose NSEC records are not to be used aggressively.
	NoSynthesis map[wire.Name]struct{}

	TTL   TTLPolicy
	Stale StalePolicy
	// MaxInflight bounds the refreshes that no client waits for. Half of it may wait for one group.
	MaxInflight int
	Panics      *panics.Tally
}

// A Resolver is safe for concurrent use.
type Resolver struct {
	Options
	ctx          context.Context
	flights      flights
	refreshes    atomic.Int64
	hasWildcards atomic.Bool // spares most misses the search for one
}

// New returns a Resolver. Refreshes that outlive their clients end with ctx.
func New(ctx context.Context, opts Options) *Resolver {
	return &Resolver{Options: opts, ctx: ctx, flights: flights{byKey: map[flightKey]*flight{}}}
}

// ErrNotCached is the failure of a task that may use only the cache.
var ErrNotCached error = &wire.Error{Code: wire.EDENotAuthoritative, Text: "recursion was not asked for, and the answer is not cached"}

// Lookup returns the link that answers q, which Upstreams sends to up. A link
// that failed validation is returned as such: whether to serve it is policy.
func (t *Task) Lookup(ctx context.Context, q wire.Question, up *Upstream) (wire.Link, error) {
	if link, ok := t.tail(q); ok {
		return link, nil
	}
	now := wire.Now()
	link, known := t.cached(cache.Data, q, now)
	if known && t.Mode == Prefetch && link.RefreshAt() == now+1 {
		now = catchUpWithKernel(now)
	}
	live := known && now < link.Expires
	if live && (t.Mode != Prefetch || !link.RefreshDue(now)) {
		if tr := trace.From(ctx); tr != nil {
			tr.Notef(trace.Cache, "%s is cached for another %d s, %s", q, link.Expires-now, link.Status)
		}
		return link, nil
	}
	want := request{Question: q, up: up, purpose: forClient}
	if live {
		if fresh, err := t.share(ctx, want); err == nil && fresh.Status != wire.Bogus {
			return fresh, nil
		}
		return link, nil // it is good to its end
	}
	if denial, ok := t.synthesise(ctx, q, up, now); ok {
		return denial, nil
	}
	switch {
	case t.Mode == CacheOnly:
		return wire.Link{}, ErrNotCached
	case known && t.Mode == Ordinary && t.resolver.Stale.allows(&link, now):
		return t.refreshOrStale(ctx, want, link)
	default:
		return t.share(ctx, want)
	}
}

// catchUpWithKernel waits for the next second if that is close. The XDP program's
// clock leads ours by a few ticks, and it asks only once for each refresh.
func catchUpWithKernel(now wire.Time) wire.Time {
	const maxLead = 100 * time.Millisecond
	if wait := time.Until(time.Unix(int64(now)+1, 0)); wait <= maxLead {
		time.Sleep(wait)
		return now + 1
	}
	return now
}

// Refetch gets and validates the answer to q, whatever is cached.
func (t *Task) Refetch(ctx context.Context, q wire.Question, up *Upstream) error {
	link, err := t.share(ctx, request{q, up, forClient})
	if err == nil && link.Status == wire.Bogus {
		return link.Note
	}
	return err
}
