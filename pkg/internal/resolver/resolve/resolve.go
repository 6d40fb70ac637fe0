// Package resolve answers one step of a chain from the cache or from upstream.
//
// Whichever way the data comes, by iteration or from a forwarder, it is here
// that identical questions share one fetch, that replies are validated and
// cached, that failures are remembered, and that stale data is served.
//
// Nothing here blocks, and a resolution that waits has no goroutine: see Task.
package resolve

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Timeout is the longest that a resolution takes, so that a client hears back within 10 s.
const Timeout = 9 * time.Second

// Options configures a Resolver.
type Options struct {
	Cache     *cache.Cache
	Inflight  *Inflight
	Shared    SharedCache // may be nil
	Iterator  *iterate.Iterator
	Upstreams Upstreams
	// Common, if set, resolves the questions that IsCommon picks, so that views share
	// those steps. All that it needs for them it looks up by its own routes.
	Common   *Resolver
	IsCommon func(wire.Question) bool
	// LocalAddresses finds name servers in local data. It may be nil.
	LocalAddresses func(q wire.Question) ([]netip.Addr, bool)

	Validator *dnssec.Validator // nil turns validation off
	NSECCache *dnssec.NSECCache // nil turns aggressive use of NSEC off
	// NoSynthesis lists the zones whose NSEC records are not to be used aggressively.
	NoSynthesis map[wire.Name]struct{}

	Subnets SubnetPolicy

	CacheRule
	Rules map[wire.Name]CacheRule // take its place in their zones
	// RenewDelegations has those that are in use fetched anew before they end.
	RenewDelegations bool
	Panics           *logging.PanicCounter
}

// A Resolver is safe for concurrent use.
type Resolver struct {
	Options
	keysAndAddrs *cache.Decoded[wire.AnswerStep] // keys, and the addresses of servers
}

// New returns a Resolver.
func New(opts Options) *Resolver {
	return &Resolver{Options: opts, keysAndAddrs: cache.NewDecoded(opts.Cache, func(_ wire.Name, step wire.AnswerStep, into *wire.AnswerStep) { *into = step })}
}

// ErrNotCached is the failure of a task that may use only the cache.
var ErrNotCached error = &wire.Error{Code: wire.EDENotAuthoritative, Text: "recursion was not asked for, and the answer is not cached"}

// Lookup returns the step that answers q, which Upstreams sends to up. A step
// that failed validation is returned as such: whether to serve it is policy.
func (t *Task) Lookup(q wire.Question, up *Upstream) (wire.AnswerStep, error) {
	if own := t.resolver; own.Common != nil && own.IsCommon(q) {
		defer func() { t.resolver = own }()
		t.resolver, up = own.Common, own.Common.Upstreams.For(q)
	}
	if t.resolver.Subnets.appliesTo(q) {
		return t.lookupForSubnet(q, up)
	}
	return t.lookup(q, up, wire.Subnet{})
}

func (t *Task) lookup(q wire.Question, up *Upstream, subnet wire.Subnet) (wire.AnswerStep, error) {
	if step := t.fetched(q, up); step != nil {
		return *step, nil
	}
	now := t.Second()
	step, known := t.cachedFor(subnet, q, now)
	if known && t.Mode == Prefetch && step.RefreshAt() == now+1 && t.awaitsNextSecond() {
		return wire.AnswerStep{}, async.ErrPending
	}
	if known && slices.Contains(t.cacheHits, cacheHit{q, step.Expires}) {
		return step, nil // an earlier pass has used it, so the wait since then does not count
	}
	live := known && now < step.Expires
	if live && (t.Mode != Prefetch || !step.RefreshDue(now)) {
		t.cacheHits = append(t.cacheHits, cacheHit{q, step.Expires})
		if t.trace != nil {
			t.trace.Notef(trace.Cache, "%s is cached for another %d s, %s", q, step.Expires-now, step.Status)
		}
		return step, nil
	}
	want, from := request{Question: q, kind: forClient, up: up, subnet: subnet}, t.closestCut(q, up)
	if live {
		if fresh, err := t.fetchStep(want, from, true); async.Pending(err) || err == nil && fresh.Status != wire.Bogus {
			return fresh, err
		}
		return step, nil // it is good to its end
	}
	if denial, ok := t.synthesise(q, up, from.Zone(), now); ok {
		return denial, nil
	}
	switch {
	case t.Mode == CacheOnly:
		return wire.AnswerStep{}, ErrNotCached
	case known && t.Mode == Ordinary && t.resolver.RuleFor(q.Name).Stale.allows(&step, now):
		return t.refreshOrStale(&want, from, step)
	default:
		return t.fetchStep(want, from, known)
	}
}

// fetched returns the step for q if the task has had it from upstream, on its own or with an earlier one.
func (t *Task) fetched(q wire.Question, up *Upstream) *wire.AnswerStep {
	for i := range t.waits {
		w := &t.waits[i]
		if w.kind != forClient || w.Type != q.Type || w.up != up || !t.collect(w) || w.err != nil {
			continue
		}
		for j := range w.chain {
			if step := &w.chain[j]; step.Name == q.Name && step.Status != wire.Bogus {
				return &step.AnswerStep
			}
		}
	}
	return nil
}

// awaitsNextSecond has the task woken then, if that is close. The XDP program's
// clock leads ours by a few ticks, and it asks only once for each refresh.
func (t *Task) awaitsNextSecond() bool {
	const maxLead = 100 * time.Millisecond
	wait := time.Second - time.Duration(t.now.Nanosecond())
	return wait <= maxLead && t.alarm.Before(t.now, t.now.Add(wait), t.waker)
}

// Refetch gets and validates the answer to q, whatever is cached.
func (t *Task) Refetch(q wire.Question, up *Upstream) error {
	step, err := t.fetchStep(request{Question: q, kind: forClient, up: up}, t.closestCut(q, up), true)
	if err == nil && step.Status == wire.Bogus {
		return step.Cause
	}
	return err
}
