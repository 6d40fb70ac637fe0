package local

import (
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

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
