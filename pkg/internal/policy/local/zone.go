package local

import (
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A zone is an authoritative zone in one class.
type zone struct {
	apex    wire.Name
	nodes   map[wire.Name]node
	soa     wire.RRset
	missing wire.Rcode // for a name that doesn't exist
}

func newZone(from *zonefile.Zone, class wire.Class) *zone {
	z := &zone{apex: from.Name, soa: syntheticSOA(from.Name, class), missing: wire.NXDomain}
	z.nodes = map[wire.Name]node{z.apex: {z.soa}}
	if from.MissingIsNoData {
		z.missing = wire.NoError
	}
	return z
}

func (z *zone) add(set wire.RRset) {
	if set.Type == wire.TypeSOA {
		z.soa, z.nodes[z.apex][0] = set, set
		return
	}
	z.nodes[set.Name] = append(z.nodes[set.Name], set)
	for name := set.Name; name != z.apex; name = name.Parent() {
		if _, exists := z.nodes[name]; !exists {
			z.nodes[name] = nil
		}
	}
}

// answer looks up a name within the zone. It returns false for one that is
// delegated away.
func (z *zone) answer(q wire.Question) (wire.AnswerStep, bool) {
	if cut := z.findCut(q); cut != nil {
		if cut.Type == wire.TypeNS {
			return wire.AnswerStep{}, false
		}
		return redirect(cut, q.Name), true
	}
	sets, exists := z.match(q.Name)
	if !exists {
		return denial(z.missing, z.soa), true
	}
	if step, ok := sets.answer(q.Name, q.Type); ok {
		return step, true
	}
	return denial(wire.NoError, z.soa), true
}

// findCut returns the delegation or DNAME that a search from the apex meets
// first. It hides all that lies below it.
func (z *zone) findCut(q wire.Question) *wire.RRset {
	var highest *wire.RRset
	for name := q.Name; ; name = name.Parent() {
		sets := z.nodes[name]
		if dname := wire.FindType(sets, wire.TypeDNAME); dname != nil && name != q.Name {
			highest = dname
		}
		if name == z.apex {
			return highest
		}
		parentSide := name == q.Name && q.Type == wire.TypeDS
		if cut := wire.FindType(sets, wire.TypeNS); cut != nil && !parentSide {
			highest = cut
		}
	}
}

// match returns the name's node, else that of the wildcard at its closest
// encloser (RFC 4592 §3.3.1).
func (z *zone) match(name wire.Name) (node, bool) {
	encloser, sets, _ := wire.LongestMatch(z.nodes, name)
	if encloser == name {
		return sets, true
	}
	sets, exists := z.nodes[wildcardLabel+encloser]
	return sets, exists
}

const wildcardLabel wire.Name = "\x01*"

func (z *zone) delegates(name wire.Name) bool {
	return name != z.apex && wire.FindType(z.nodes[name], wire.TypeNS) != nil
}

// A Delegation is a part of a local zone that other servers answer for.
type Delegation struct {
	Zone    wire.Name
	Servers []wire.Name  // from its NS records
	Addrs   []netip.Addr // those of the servers' addresses that local data holds
}

// Delegations lists, in canonical order, the delegations in class IN that are
// in force: neither hidden by another nor served here as well.
func (d *Data) Delegations() []Delegation {
	in := d.classes[wire.ClassIN]
	if in == nil {
		return nil
	}
	var all []Delegation
	for _, z := range in.zones {
		for name := range z.nodes {
			if !z.delegates(name) || in.closestZone(name) != z {
				continue
			}
			if cut := z.findCut(wire.NewQuestion(name, wire.TypeNS)); cut.Name == name {
				servers := cut.Targets()
				all = append(all, Delegation{Zone: name, Servers: servers, Addrs: in.glue(z, servers)})
			}
		}
	}
	slices.SortFunc(all, func(a, b Delegation) int { return wire.Compare(a.Zone, b.Zone) })
	return all
}

func (c *classData) glue(parent *zone, servers []wire.Name) []netip.Addr {
	var addrs []netip.Addr
	for _, server := range servers {
		sets := slices.Concat(parent.nodes[server], c.records.nodes[server], c.overrides.nodes[server])
		if home := c.closestZone(server); home != nil {
			sets = append(sets, home.nodes[server]...)
		}
		for _, set := range sets {
			if set.Type == wire.TypeA || set.Type == wire.TypeAAAA {
				addrs = append(addrs, set.Addrs()...)
			}
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}
