package iterate

import (
	"math"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Forever is the end of a delegation that is configured.
const Forever wire.Time = math.MaxInt64

// A Position is a zone whose servers are known.
type Position struct {
	// cut has the delegation's NS set and its glue in Answer, and then perhaps
	// the child's own NS set with its addresses. Authority has the DS or its denial.
	cut    wire.Link
	fixed  []netip.AddrPort // root servers
	labels int              // no cut lies below the zone down to this depth
}

// Zone returns the name of the zone.
func (p *Position) Zone() wire.Name {
	if len(p.cut.Answer) == 0 {
		return wire.Root
	}
	return p.cut.Answer[0].Name
}

// At returns the position of a delegation that is configured.
func At(delegation *scrub.Referral) Position {
	sets := append([]wire.RRset{delegation.NS}, delegation.Glue...)
	return Position{cut: wire.Link{Answer: sets, Expires: Forever}, labels: delegation.NS.Name.Labels()}
}

// Below returns the closest cached delegation of name that lies strictly below top.
func (it *Iterator) Below(top, name wire.Name, now wire.Time) (p Position, found bool) {
	for ; name.Below(top); name = name.Parent() {
		if link, ok := it.Cache.Link(cache.Delegation, name, wire.TypeNS); ok && now < link.Expires {
			if p.labels = max(p.labels, name.Labels()); len(link.Answer) > 0 {
				p.cut = link
				return p, true
			}
		}
	}
	return p, false
}

// Closest returns the closest known delegation of name, which may be the root.
func (it *Iterator) Closest(name wire.Name, now wire.Time) Position {
	p, found := it.Below(wire.Root, name, now)
	if !found {
		p.cut, p.fixed = wire.Link{Expires: Forever}, it.rootServers()
	}
	return p
}

// Descend caches a referral from a zone whose own delegation ends at until.
func (it *Iterator) Descend(epoch cache.Epoch, until wire.Time, referral *scrub.Referral) Position {
	p, now, ttl := At(referral), wire.Now(), it.MaxTTL
	for _, set := range p.cut.Answer {
		ttl = min(ttl, set.TTL)
	}
	p.cut.Authority, p.cut.Born, p.cut.Expires = referral.Proof, now, min(now+wire.Time(ttl), until)
	it.store(epoch, &p)
	return p
}

func (it *Iterator) store(epoch cache.Epoch, p *Position) {
	if p.cut.Expires > p.cut.Born {
		it.Cache.PutLink(epoch, cache.Delegation, p.Zone(), wire.TypeNS, &p.cut, cache.Authoritative)
	}
}

// DelegationProof returns, as an answer for DS that is not yet validated, what
// the cached referral to zone said of it.
func (it *Iterator) DelegationProof(zone wire.Name, now wire.Time) (wire.Link, bool) {
	cut, ok := it.Cache.Link(cache.Delegation, zone, wire.TypeNS)
	if !ok || now >= cut.Expires || len(cut.Answer) == 0 {
		return wire.Link{}, false
	}
	link := wire.Link{Authority: cut.Authority, Born: cut.Born, Expires: cut.Expires}
	if wire.FindType(cut.Authority, wire.TypeDS) != nil {
		link.Answer, link.Authority = cut.Authority, nil
	}
	for set := range link.Sets {
		link.Expires = min(link.Expires, link.Born+wire.Time(set.TTL))
	}
	return link, now < link.Expires
}

// servers splits the delegation into the parent's part and the child's. Each
// starts with its NS set.
func (p *Position) servers() (parents, childs []wire.RRset) {
	for i, set := range p.cut.Answer {
		if i > 0 && set.Type == wire.TypeNS {
			return p.cut.Answer[:i], p.cut.Answer[i:]
		}
	}
	return p.cut.Answer, nil
}

// learnSpares notes servers that only the child lists, for when the parent's
// fail. They don't prolong the delegation.
func (w *walk) learnSpares(msg *wire.Message) {
	parents, childs := w.servers()
	if len(parents) == 0 || childs != nil || w.cut.Expires == Forever || !msg.Flags.Has(wire.AA) {
		return
	}
	own := wire.Find(msg.Authority, w.Zone(), wire.TypeNS)
	if own == nil {
		own = wire.Find(msg.Answer, w.Zone(), wire.TypeNS)
	}
	if own == nil || !slices.ContainsFunc(own.Data, func(host []byte) bool { return !lists(&parents[0], host) }) {
		return
	}
	// The cut may have been replaced or revoked while we waited for the reply.
	cached, ok := w.Cache.Link(cache.Delegation, w.Zone(), wire.TypeNS)
	if spares := scrub.OwnServers(msg, w.Zone(), w.Zone()); spares != nil && ok && cached.Born == w.cut.Born {
		w.cut.Answer = slices.Concat(parents, []wire.RRset{spares.NS}, spares.Glue)
		w.store(w.task.Epoch(), &w.Position)
	}
}

func lists(ns *wire.RRset, host []byte) bool {
	return slices.ContainsFunc(ns.Data, func(listed []byte) bool { return string(listed) == string(host) })
}
