package resolve

import (
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file decides who is told a client's subnet, and for whom their answers hold (RFC 7871).

// A SubnetPolicy says for which names a client's subnet is sent, and how much of it.
type SubnetPolicy struct {
	Zones              map[wire.Name]struct{}
	IPv4Bits, IPv6Bits uint8
	Private            bool
}

// Covers reports whether name lies in one of the zones.
func (p *SubnetPolicy) Covers(name wire.Name) bool {
	if len(p.Zones) == 0 {
		return false
	}
	_, _, ok := wire.LongestMatch(p.Zones, name)
	return ok
}

// appliesTo leaves out the types of which the resolver itself needs one answer for all.
func (p *SubnetPolicy) appliesTo(q wire.Question) bool {
	return p.Covers(q.Name) && q.Type != wire.TypeDS && q.Type != wire.TypeDNSKEY && q.Type != wire.TypeNS
}

func (p *SubnetPolicy) bitsOf(addr netip.Addr) uint8 {
	if addr.Is4() {
		return p.IPv4Bits
	}
	return p.IPv6Bits
}

// clientSubnet returns what may be told of the client.
func (t *Task) clientSubnet() wire.Subnet {
	p, addr := &t.resolver.Subnets, t.Client.Unmap().WithZone("")
	if !addr.IsValid() || !p.Private && wire.IsPrivate(addr) {
		return wire.NoAddress
	}
	if t.SubnetLimit.Set {
		return wire.NewSubnet(addr, min(p.bitsOf(addr), t.SubnetLimit.Bits))
	}
	return wire.NewSubnet(addr, p.bitsOf(addr))
}

// Scoped reports whether the task has used a step that may not hold for all clients.
func (t *Task) Scoped() bool { return t.scoped }

// lookupForSubnet is Lookup for a question whose answer may depend on the client.
func (t *Task) lookupForSubnet(q wire.Question, up *Upstream) (wire.AnswerStep, error) {
	if t.Mode == Prefetch { // it has no client to ask for
		if step, ok := t.cached(cache.Data, q, t.Second()); ok && t.Second() < step.Expires {
			return step, nil
		}
		return wire.AnswerStep{}, ErrNotCached
	}
	step, err := t.lookup(q, up, t.clientSubnet())
	// A failure is one subnet's. Stale and bogus steps stand for one, and DNS64 makes an answer of one.
	t.scoped = t.scoped || step.Scoped || step.FixedTTL || step.Status == wire.Bogus || err != nil && !async.Pending(err)
	return step, err
}

// cachedFor returns the subnet's own step, unless the one for all clients is fresher.
func (t *Task) cachedFor(subnet wire.Subnet, q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	common, hasCommon := t.cached(cache.Data, q, now)
	if !subnet.IsValid() {
		return common, hasCommon
	}
	own, ok := t.resolver.Cache.SubnetStep(cache.Data, q, subnet.Prefix(), now)
	if !ok || hasCommon && now >= own.Expires && (now < common.Expires || common.StoredAt > own.StoredAt) {
		return common, hasCommon
	}
	if t.trace != nil {
		t.trace.Notef(trace.Cache, "%s has an answer for subnet %s", q, subnet)
	}
	return own, true
}

// A subnetReply is what the latest reply to a fetch has said of its subnet.
type subnetReply struct {
	told, rejected, hasScope bool
	scope                    uint8
}

// subnetFor returns what the servers of a zone are told with the full question.
// Those of the root and of public top-level domains are told nothing, whatever is listed.
func (f *fetch) subnetFor(zone wire.Name) wire.Subnet {
	if f.subnet.IsValid() && f.resolver.Subnets.Covers(zone) && (zone.Labels() > 1 || zone != wire.Root && f.up.Delegation != nil) {
		return f.subnet
	}
	return wire.Subnet{}
}

func (f *fetch) noteScope(told wire.Subnet, reply *wire.Message) {
	if reply != nil {
		f.subnetReply = subnetReply{told.IsValid(), reply.SubnetRejected, reply.HasScope, reply.Scope}
	}
}

// audience returns for whom the answer holds, or false if it does for all.
func (f *fetch) audience() (cache.Audience, bool) {
	if !f.told {
		return cache.Audience{}, false
	}
	source := f.subnet.Prefix()
	hasScope := f.hasScope && len(f.answer.Chain[0].Answer) > 0 // a denial holds for all (§7.4)
	switch {
	case f.subnet == wire.NoAddress, f.rejected, hasScope && f.scope > f.subnet.Bits():
		return cache.Audience{Prefix: source, Exact: true}, true
	case hasScope && f.scope > 0:
		return cache.Audience{Prefix: netip.PrefixFrom(source.Addr(), int(f.scope)).Masked()}, true
	case f.subnet.Bits() < f.resolver.Subnets.bitsOf(source.Addr()):
		// The server may have turned down, or failed to place, a prefix that the client has chosen.
		return cache.Audience{Prefix: source, Exact: true}, true
	}
	return cache.Audience{}, false
}

// mayTake reports whether a later step of the answer was fetched as it would be on its own.
func (f *fetch) mayTake(q wire.Question) bool {
	if f.resolver.Subnets.appliesTo(q) {
		return f.told
	}
	_, scoped := f.audience()
	return !scoped
}

// cacheForSubnet stores a step that does not hold for all, and reports whether it is one.
func (f *fetch) cacheForSubnet(step *scrub.NamedStep) bool {
	audience, scoped := f.audience()
	if step.Scoped = scoped; scoped && f.caches() {
		f.resolver.Cache.PutSubnetStep(f.epoch, cache.Data, wire.NewQuestion(step.Name, f.Type), audience, &step.AnswerStep)
	}
	return scoped
}
