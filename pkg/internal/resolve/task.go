package resolve

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Mode says what a task may do to get its links.
type Mode uint8

// The modes.
const (
	Ordinary  Mode = iota
	Prefetch       // links near their end are fetched anew, and nothing stale is used
	CacheOnly      // nobody is asked
)

// The limits on one client query.
const (
	maxQueries = 200
	// maxLookups also bounds work that sends nothing, as on a web of cached
	// delegations whose servers all need each other.
	maxLookups = 200
	maxDepth   = 32
)

// A Task is the work for one client query, and the budget that it draws on. It
// belongs to one goroutine.
type Task struct {
	Mode             Mode
	CheckingDisabled bool
	// OnStaleWait, if set, is called before the task waits for a refresh with a
	// stale link in hand. From then on, other tasks get that link at once.
	OnStaleWait func()

	resolver   *Resolver
	epoch      cache.Epoch
	sharedWait time.Duration // spent on the shared cache
	staleAt    time.Time     // when to stop waiting for refreshes

	queries, lookups, depth int
	budget                  dnssec.Budget
	exhausted               error
	// mishaps counts the failures that are this task's own and not a name's: a
	// spent budget, a cycle, a busy zone. What fails after one is not shared.
	mishaps int

	tails     []scrub.Step // later links of the chain, that came with an earlier one
	tailType  wire.Type
	waitingOn *flight // guarded by the lock of the resolver's flights
}

// NewTask begins the work for a query that arrived in the given epoch.
func (r *Resolver) NewTask(epoch cache.Epoch) *Task { return &Task{resolver: r, epoch: epoch} }

// Epoch returns the epoch in which the task began.
func (t *Task) Epoch() cache.Epoch { return t.epoch }

// Budget returns what is left for DNSSEC.
func (t *Task) Budget() *dnssec.Budget { return &t.budget }

// Spend takes one upstream query from the budget.
func (t *Task) Spend() error {
	if t.queries++; t.queries > maxQueries {
		t.exhaust("limit of %d upstream queries reached", maxQueries)
	}
	return t.exhausted
}

// Exhausted returns the limit that the task has hit, or nil.
func (t *Task) Exhausted() error { return t.exhausted }

func (t *Task) exhaust(format string, limit int) {
	if t.mishaps++; t.exhausted == nil {
		t.exhausted = wire.Errorf(wire.EDEOther, format, limit)
	}
}

func (t *Task) tail(q wire.Question) (wire.Link, bool) {
	i := slices.IndexFunc(t.tails, func(step scrub.Step) bool { return step.Name == q.Name })
	if i < 0 || q.Type != t.tailType {
		return wire.Link{}, false
	}
	return t.tails[i].Link, true
}

// Trusted returns a validated DS or DNSKEY link, for a chain of trust.
func (t *Task) Trusted(ctx context.Context, q wire.Question) (wire.Link, error) {
	now := wire.Now()
	for _, kind := range [...]cache.Kind{cache.Hint, cache.Data} {
		if link, ok := t.cached(kind, q, now); ok && now < link.Expires && link.Status != wire.Indeterminate {
			return link, nil
		}
	}
	return t.share(trace.Nest(ctx), request{q, t.resolver.Upstreams.For(q), forTrust})
}

// Addresses resolves the name of a server. The result is not validated: a false
// address can do no more than a false reply, and the chain of trust may well
// need the very server that is sought.
func (t *Task) Addresses(ctx context.Context, host wire.Name, typ wire.Type) ([]netip.Addr, error) {
	const maxAliases = 4 // RFC 2181 §10.3 allows none, but they are in use
	q := wire.Ask(host, typ)
	for range maxAliases + 1 {
		if local := t.resolver.LocalAddresses; local != nil {
			if addrs, ok := local(q); ok {
				return addrs, nil
			}
		}
		link, ok := t.knownAddress(q)
		if !ok {
			var err error
			if link, err = t.share(trace.Nest(ctx), request{q, t.resolver.Upstreams.For(q), forAddress}); err != nil {
				return nil, err
			}
		}
		target, isAlias := link.Alias(typ)
		if link.Rcode != wire.NoError {
			return nil, fmt.Errorf("%s does not exist", q.Name)
		} else if !isAlias {
			return addressesIn(&link), nil
		}
		q.Name = target
	}
	return nil, fmt.Errorf("limit of %d CNAME links for a name server reached at %s", maxAliases, host)
}

// KnownAddresses returns the cached addresses of a server.
func (t *Task) KnownAddresses(host wire.Name) (addrs []netip.Addr) {
	for _, typ := range [...]wire.Type{wire.TypeA, wire.TypeAAAA} {
		if link, ok := t.knownAddress(wire.Ask(host, typ)); ok {
			addrs = append(addrs, addressesIn(&link)...)
		}
	}
	return addrs
}

func (t *Task) knownAddress(q wire.Question) (wire.Link, bool) {
	now := wire.Now()
	for _, kind := range [...]cache.Kind{cache.Data, cache.Hint} {
		if link, ok := t.cached(kind, q, now); ok && now < link.Expires {
			return link, true
		}
	}
	return wire.Link{}, false
}

func addressesIn(link *wire.Link) []netip.Addr {
	if len(link.Answer) == 1 && link.Answer[0].Type != wire.TypeCNAME {
		return link.Answer[0].Addrs()
	}
	return nil
}
