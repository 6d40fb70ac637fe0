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
// in force: neither hidden by another nor served here as well. The list is as of
// Build, and must not be changed.
func (d *Data) Delegations() []Delegation { return d.delegations }

func (d *Data) findDelegations() {
	in := d.classes[wire.ClassIN]
	if in == nil {
		return
	}
	d.servers = map[wire.Name]bool{}
	for _, from := range in.zones {
		for _, name := range from.Current().Cuts() {
			z := in.closestZone(name)
			if owner, _ := z.findCut(wire.NewQuestion(name, wire.TypeNS)); z.Zone != from || owner != name {
				continue
			}
			cut, _ := z.set(name, wire.TypeNS)
			servers := cut.Targets()
			d.delegations = append(d.delegations, Delegation{Zone: name, Servers: servers, Addrs: in.glue(z, servers)})
			for _, server := range servers {
				d.servers[server] = true
			}
		}
	}
	slices.SortFunc(d.delegations, func(a, b Delegation) int { return wire.Compare(a.Zone, b.Zone) })
}

func (c *classData) glue(parent zone, servers []wire.Name) []netip.Addr {
	var addrs []netip.Addr
	for _, server := range servers {
		sets := slices.Concat(c.records.nodes[server], c.overrides.nodes[server])
		for _, z := range []zone{parent, c.closestZone(server)} {
			if z.Zone != nil && server.Within(z.Name) {
				v4, _ := z.set(server, wire.TypeA)
				v6, _ := z.set(server, wire.TypeAAAA)
				sets = append(sets, v4, v6)
			}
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
