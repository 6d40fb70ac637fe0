package iterate

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxFailedLookups keeps a referral to many missing servers from turning one
	// query into a flood on the zone that they are in.
	maxFailedLookups = 5
	// maxAddresses bounds what one zone's servers add to the choice.
	maxAddresses = 64
)

// candidates is the servers of one zone that are yet to be asked one question.
// Names are looked up only when the addresses at hand have run out.
type candidates struct {
	ready []netip.AddrPort
	seen  []netip.AddrPort

	*misses
	lookups   []wire.Question // in the order in which they are to be made
	unsettled []wire.Name     // servers that may have other addresses than those tried
	spares    []wire.RRset    // the child's own servers
}

// misses is the look-ups of one delegation's servers that failed, for any of a walk's questions.
type misses struct {
	failedLookups []wire.Name
	lookupErr     error
}

func (w *walk) candidates() candidates {
	parents, childs := w.servers()
	c := candidates{ready: slices.Clone(w.fixed), spares: childs, misses: &w.misses}
	w.enlist(&c, parents)
	return c
}

// enlist adds the servers of an NS set, which is followed by their glue.
func (w *walk) enlist(c *candidates, sets []wire.RRset) {
	if len(sets) == 0 {
		return
	}
	hosts, glue := sets[0].Targets(), sets[1:]
	rand.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	hosts = hosts[:min(len(hosts), maxAddresses)]
	c.unsettled = hosts
	var unknown, known []wire.Name
	for _, host := range hosts {
		addrs := glueFor(host, glue)
		if addrs == nil {
			addrs = w.task.KnownAddresses(host)
		}
		w.add(c, addrs)
		switch {
		case host.Within(w.Zone()): // to look it up would take the very servers that we seek
		case slices.Contains(c.failedLookups, host):
		case addrs == nil:
			unknown = append(unknown, host)
		default:
			known = append(known, host) // its glue may be old, or of one family only
		}
	}
	for _, host := range append(unknown, known...) {
		if w.IPv4 {
			c.lookups = append(c.lookups, wire.Ask(host, wire.TypeA))
		}
		if w.IPv6 {
			c.lookups = append(c.lookups, wire.Ask(host, wire.TypeAAAA))
		}
	}
}

func glueFor(host wire.Name, sets []wire.RRset) (addrs []netip.Addr) {
	for i := range sets {
		if sets[i].Name == host && sets[i].Type != wire.TypeNS {
			addrs = append(addrs, sets[i].Addrs()...)
		}
	}
	return addrs
}

// addSecondOpinions adds whatever else is cached of the servers' addresses. A
// server's own zone and that zone's parent may disagree, and either may be right.
func (w *walk) addSecondOpinions(c *candidates) {
	for _, host := range c.unsettled {
		w.add(c, w.task.KnownAddresses(host))
		for name := range host.Ancestry() {
			if cut, ok := w.Cache.Link(cache.Delegation, name, wire.TypeNS); ok && wire.Now() < cut.Expires {
				w.add(c, glueFor(host, cut.Answer))
			}
		}
	}
	c.unsettled = nil
}

func (w *walk) add(c *candidates, addrs []netip.Addr) {
	for _, addr := range addrs {
		server := netip.AddrPortFrom(addr, dnsPort)
		if w.mayAsk(addr) && len(c.seen) < maxAddresses && !slices.Contains(c.seen, server) {
			c.ready, c.seen = append(c.ready, server), append(c.seen, server)
		}
	}
}

// mayAsk keeps a zone's owner from pointing us at this host or at a group of hosts.
func (it *Iterator) mayAsk(addr netip.Addr) bool {
	if addr.Is4In6() || addr.Is4() && (!it.IPv4 || addr.As4()[0] == 0) || addr.Is6() && !it.IPv6 {
		return false
	}
	return addr.IsGlobalUnicast() || addr.IsLoopback() && it.QueryLocalhost
}

func (c *candidates) canWiden() bool {
	return len(c.lookups) > 0 && len(c.failedLookups) < maxFailedLookups || c.spares != nil || c.unsettled != nil
}

// widen takes one step towards more addresses.
func (w *walk) widen(ctx context.Context, c *candidates) {
	if len(c.lookups) == 0 || len(c.failedLookups) >= maxFailedLookups {
		w.addSecondOpinions(c)
		w.enlist(c, c.spares)
		c.spares = nil
		return
	}
	q := c.lookups[0]
	c.lookups = c.lookups[1:]
	addrs, err := w.task.Addresses(ctx, q.Name, q.Type)
	w.add(c, addrs)
	hasOtherType := len(c.lookups) > 0 && c.lookups[0].Name == q.Name
	if err != nil {
		if c.lookupErr = err; hasOtherType {
			c.lookups = c.lookups[1:] // the name is missing, or its zone is down
		}
	}
	if err != nil || len(addrs) == 0 && !hasOtherType {
		c.failedLookups = append(c.failedLookups, q.Name)
	}
}

// whyNone explains a zone of whose servers none could be asked.
func (c *candidates) whyNone(zone wire.Name) error {
	switch {
	case len(c.failedLookups) >= maxFailedLookups:
		return wire.Errorf(wire.EDENoReachableAuthority, "limit of %d failed look-ups of name servers reached for %s", maxFailedLookups, zone)
	case c.lookupErr != nil:
		return wire.Errorf(wire.EDENoReachableAuthority, "no address for a server of %s: %v", zone, c.lookupErr)
	case len(c.ready) > 0:
		return wire.Errorf(wire.EDENetworkError, "no route to any server of %s, such as %s", zone, c.ready[0].Addr())
	default:
		return wire.Errorf(wire.EDENoReachableAuthority, "no server of %s has an address that may be asked", zone)
	}
}
