// Package zonelimit bounds the load that we put on each zone's servers, and the
// share of max_inflight that a zone's queries may hold.
//
// A query to a zone that answers in time touches only atomic counters.
// All methods are safe for concurrent use.
package zonelimit

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// ErrBusy marks a failure that says nothing about the name: a limit on load was reached.
var ErrBusy error = &wire.Error{Code: wire.EDENoReachableAuthority, Text: "busy"}

// A Policy is the settings of upstream_limit, and max_inflight.
type Policy struct {
	Adaptive    bool
	PerZone     int               // queries a second to a zone below a top-level domain; 0 for no limit
	Zones       map[wire.Name]int // in place of PerZone
	MaxInflight int
}

func (p *Policy) rateOf(zone wire.Name) int {
	if rate, listed := p.Zones[zone]; listed {
		return rate
	}
	if zone.Parent() == wire.Root {
		return 0
	}
	return p.PerZone
}

const maxZones = 16384

// A Limiter admits queries. It must be configured before it is used.
type Limiter struct {
	policy  atomic.Pointer[Policy]
	zones   *lru.Table[key, zone]
	started time.Time

	refused     atomic.Uint64
	lastRefusal atomic.Int64
}

// New returns a Limiter that knows no zone.
func New() *Limiter {
	return &Limiter{zones: lru.New[key, zone](maxZones), started: time.Now().Add(-time.Hour)}
}

// Configure puts a policy in force. What is known of the zones stays.
func (l *Limiter) Configure(p Policy) { l.policy.Store(&p) }

// Policy returns the policy in force.
func (l *Limiter) Policy() *Policy { return l.policy.Load() }

// Clock gives a moment as a number well above 0, which no jump of the wall clock moves.
func (l *Limiter) Clock(now time.Time) int64 { return int64(now.Sub(l.started)) }

// A Path says which servers a query goes to. Each path to a zone has limits of its own.
type Path uint8

// The paths.
const (
	Direct      Path = iota // the zone's servers
	Forwarded               // a forward or stub group
	FailedBelow             // servers that are down, of any zones below this one
)

type key struct {
	zone wire.Name
	path Path
}

// A Request asks that a resolution may wait for a zone.
type Request struct {
	Zone      wire.Name
	Path      Path
	FreeSlots int // the resolutions that max_inflight still allows

	Sends    bool // it sends a query, and does not just wait for keys or for a server's address
	Refresh  bool // it renews cached data, or others depend on it: it goes first
	Failover bool // another server has failed it, and this one is healthy
	Failing  bool // all of the zone's servers have failed lately
}

// A Ticket counts a resolution among those that wait for a zone. The zero value is none.
type Ticket struct {
	limiter *Limiter
	zone    *zone
	rate    int
}

// Admit returns a Ticket, or else a *Refusal.
func (l *Limiter) Admit(req Request, now time.Time) (Ticket, error) {
	policy, z, at := l.Policy(), l.zones.FindOrAdd(key{req.Zone, req.Path}), l.Clock(now)
	ticket := Ticket{l, z, policy.rateOf(req.Zone)}
	reason, limit := z.overLimit(policy, req, at)
	if reason == "" && req.Sends && ticket.rate > 0 && !z.spend(at, ticket.rate, req.Refresh) {
		reason, limit = Rate, ticket.rate
	}
	if reason != "" {
		l.refused.Add(1)
		l.lastRefusal.Store(at)
		z.refused.Add(1)
		refusal := &Refusal{req.Zone, reason, limit, at}
		z.lastRefusal.Store(refusal)
		return Ticket{}, refusal
	}
	if z.waiting.Add(1) >= minSilent && req.Sends && z.silentSince.Load() == 0 {
		z.silentSince.Store(at)
	}
	return ticket, nil
}

// Held reports whether t is a ticket.
func (t *Ticket) Held() bool { return t.zone != nil }

// An Outcome is what became of a query.
type Outcome uint8

// The outcomes.
const (
	Answered  Outcome = iota
	Rejected          // by an error code or a closed port, which may be about this name alone
	Abandoned         // its resolution's time ran out
	TimedOut
	FailedOver // it timed out at a server that had been healthy, so another may well answer
)

// Done takes in the outcome of the ticket's query, which was sent so many times, and gives the ticket up.
func (t *Ticket) Done(now time.Time, outcome Outcome, took time.Duration, sends int) {
	z, at := t.zone, t.limiter.Clock(now)
	for ; sends > 1 && t.rate > 0; sends-- {
		z.spend(at, t.rate, true)
	}
	if outcome < TimedOut && z.silentSince.Load() != 0 {
		z.silentSince.Store(0)
	}
	if failed := took >= slow && outcome != FailedOver || outcome == TimedOut || outcome == Rejected && z.isQuiet(at); failed || outcome == Answered {
		z.adapt(at, !failed)
	}
	t.Release()
}

// Release gives the ticket up, if there is one.
func (t *Ticket) Release() {
	if t.zone != nil && t.zone.waiting.Add(-1) == 0 && t.zone.silentSince.Load() != 0 {
		t.zone.silentSince.Store(0)
	}
	*t = Ticket{}
}

// A Reason says which limit a zone has met.
type Reason string

// The reasons.
const (
	Rate    Reason = "rate"    // upstream_limit.per_zone or .zones
	Slow    Reason = "slow"    // upstream_limit.adaptive
	Failing Reason = "failing" // none of its servers answers
	Share   Reason = "share"   // of max_inflight
)

var explanations = map[Reason]string{
	Rate:    "limit of %d queries a second to the servers of %s reached (upstream_limit)",
	Slow:    "limit of %d queries waiting for the servers of %s reached, as they are slow or fail",
	Failing: "limit of %d queries waiting for the servers of %s reached, as all have failed",
	Share:   "limit of %d queries waiting for the servers of %s reached, their share of max_inflight",
}

// A Refusal says which limit a request has met. It wraps ErrBusy.
type Refusal struct {
	Zone   wire.Name
	Reason Reason
	Limit  int // queries a second for Rate, else queries at a time
	at     int64
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("%v: "+explanations[r.Reason], ErrBusy, r.Limit, r.Zone)
}

func (r *Refusal) Unwrap() error { return ErrBusy }

// A Status describes a zone that is being limited.
type Status struct {
	Refusal // the latest
	Waiting int
	Refused uint64
}

// listedFor is how long after its last refusal a zone counts as limited.
const listedFor = 10 * time.Second

// Limited returns the zones that are being limited, those with the most refusals first.
func (l *Limiter) Limited() (zones []Status) {
	now := l.Clock(time.Now())
	if now-l.lastRefusal.Load() >= int64(listedFor) {
		return nil
	}
	for _, z := range l.zones.All {
		if last := z.lastRefusal.Load(); last != nil && now-last.at < int64(listedFor) {
			zones = append(zones, Status{*last, int(z.waiting.Load()), z.refused.Load()})
		}
	}
	slices.SortFunc(zones, func(a, b Status) int { return cmp.Or(cmp.Compare(b.Refused, a.Refused), cmp.Compare(a.Zone, b.Zone)) })
	return zones
}

// Refused counts the requests that were not admitted.
func (l *Limiter) Refused() uint64 { return l.refused.Load() }
