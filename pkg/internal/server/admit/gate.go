// Package admit decides which clients are served: the access list and the
// token buckets. The XDP program enforces the same Policy in the kernel.
package admit

import (
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"
)

// A Verdict says what becomes of a query.
type Verdict uint8

// The verdicts.
const (
	Pass Verdict = iota
	Drop
	Slip   // over the limit, but gets TC so that a real client can turn to TCP
	Refuse // outside the access list, and to be told so
)

// A Gate enforces a Policy. All methods are safe for concurrent use.
type Gate struct {
	rules           atomic.Pointer[rules]
	denied, limited atomic.Uint64
	refusals        *limiter
	allRefusals     bucket
}

// rules is a Policy made ready for look-ups. A reload replaces it whole.
type rules struct {
	allow   bart.Table[bool]
	exempt  bart.Lite
	limiter *limiter // nil if there is no limit
	byView  bart.Table[*limiter]
	all     map[params]*limiter // views with one rate share its table of buckets

	refuseDenied        bool
	proxies, forwarders bart.Lite
}

// New returns a Gate that enforces policy. It starts no goroutine.
func New(policy Policy) *Gate {
	g := &Gate{refusals: newLimiter(paramsOf(refusalLimit))}
	g.SetPolicy(policy)
	return g
}

// SetPolicy puts policy in force. Clients keep their buckets, and so their
// debts, unless the limit itself changes.
func (g *Gate) SetPolicy(policy Policy) {
	next := &rules{all: map[params]*limiter{}, refuseDenied: policy.RefuseDenied}
	for _, prefix := range policy.Proxies {
		next.proxies.Insert(prefix)
	}
	for _, prefix := range policy.Forwarders {
		next.forwarders.Insert(prefix)
	}
	for _, rule := range policy.Allow {
		next.allow.Insert(rule.Prefix, !rule.Deny)
	}
	for _, prefix := range policy.Limit.Exempt {
		next.exempt.Insert(prefix)
	}
	old := cmp.Or(g.rules.Load(), &rules{})
	limiterFor := func(limit Limit) *limiter {
		if !limit.Enabled {
			return nil
		}
		params := paramsOf(limit)
		if next.all[params] = cmp.Or(next.all[params], old.all[params]); next.all[params] == nil {
			next.all[params] = newLimiter(params)
		}
		return next.all[params]
	}
	next.limiter = limiterFor(policy.Limit)
	for i := range policy.Views {
		limiter := limiterFor(policy.LimitOf(&policy.Views[i]))
		for _, prefix := range policy.Views[i].Clients {
			next.byView.Insert(prefix, limiter)
		}
	}
	g.rules.Store(next)
}

// IsProxy reports whether addr may name its clients in PROXY headers.
func (g *Gate) IsProxy(addr netip.Addr) bool { return g.rules.Load().proxies.Contains(canonical(addr)) }

// MayForward reports whether addr may name its clients in X-Forwarded-For.
func (g *Gate) MayForward(addr netip.Addr) bool {
	return g.rules.Load().forwarders.Contains(canonical(addr))
}

// Admit applies the access list and takes a token for a UDP query. For a client
// that is already known it takes no lock and allocates nothing.
func (g *Gate) Admit(addr netip.Addr, now time.Time) Verdict {
	r, addr := g.rules.Load(), canonical(addr)
	if allowed, _ := r.allow.Lookup(addr); !allowed {
		return g.deny(r, addr, now)
	}
	limiter := r.limiter
	if r.byView.Size() > 0 {
		if own, ok := r.byView.Lookup(addr); ok {
			limiter = own
		}
	}
	if limiter == nil || r.exempt.Contains(addr) {
		return Pass
	}
	verdict := limiter.admit(addr, now)
	if verdict != Pass {
		g.limited.Add(1)
	}
	return verdict
}

// canonical gives a client the same identity on every kind of socket.
func canonical(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return addr
	}
	return addr.Unmap().WithZone("")
}

// Stats counts the refusals of the access list and of the buckets, slips included.
func (g *Gate) Stats() (denied, limited uint64) { return g.denied.Load(), g.limited.Load() }

// A Client is a prefix whose bucket has run empty.
type Client struct {
	Prefix netip.Prefix
	Drops  uint64 // queries limited since it last stayed within its rate for a while
}

// Limited lists the clients that were limited in the last 15 seconds, at most
// 100 of them, those with the most drops first. Clients that have no bucket of
// their own are counted in Stats only.
func (g *Gate) Limited() (clients []Client) {
	for _, l := range g.rules.Load().all {
		clients = append(clients, l.limitedClients(time.Now())...)
	}
	return Worst(clients)
}

// Worst returns at most 100 of the clients, those with the most drops first.
func Worst(clients []Client) []Client {
	slices.SortFunc(clients, func(a, b Client) int { return cmp.Or(cmp.Compare(b.Drops, a.Drops), a.Prefix.Compare(b.Prefix)) })
	return clients[:min(len(clients), maxListed)]
}
