package iterate

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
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
	// Both start as the delegation's own slice, so neither is changed in place.
	ready, seen []netip.AddrPort

	parentNS  []wire.RRset    // the parent's servers, until addServers has taken them
	lookups   []wire.Question // in the order in which they are to be made
	lookingUp bool            // the first of them is under way
	unchecked []wire.Name     // servers that may have other addresses than those tried
	childNS   []wire.RRset    // the child's own servers
}

// failedLookups is the servers of one delegation that could not be found, for any of a walk's questions.
type failedLookups struct {
	hosts []wire.Name
	err   error
}

func (w *Walk) candidates() candidates {
	cut := w.at.cut
	c := candidates{ready: cut.addrs, seen: cut.addrs}
	c.parentNS, c.childNS = cut.servers()
	for _, host := range cut.glueless {
		w.add(&c, w.task.KnownAddresses(host))
	}
	return c
}

// addServers adds the servers of an NS set, which is followed by their glue.
func (w *Walk) addServers(c *candidates, sets []wire.RRset) {
	if len(sets) == 0 {
		return
	}
	hosts, glue := sets[0].Targets(), sets[1:]
	rand.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	hosts = hosts[:min(len(hosts), maxAddresses)]
	c.unchecked = hosts
	var unknown, known []wire.Name
	for _, host := range hosts {
		addrs := glueFor(host, glue)
		if addrs == nil {
			addrs = w.task.KnownAddresses(host)
		}
		w.add(c, addrs)
		switch {
		case host.Within(w.at.Zone()): // to look it up would take the very servers that we seek
		case slices.Contains(w.failed.hosts, host):
		case addrs == nil:
			unknown = append(unknown, host)
		default:
			known = append(known, host) // its glue may be old, or of one family only
		}
	}
	for _, host := range append(unknown, known...) {
		if w.it.IPv4 {
			c.lookups = append(c.lookups, wire.NewQuestion(host, wire.TypeA))
		}
		if w.it.IPv6 {
			c.lookups = append(c.lookups, wire.NewQuestion(host, wire.TypeAAAA))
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

// addCachedAddresses adds whatever else is cached of the servers' addresses. A
// server's own zone and that zone's parent may disagree, and either may be right.
func (w *Walk) addCachedAddresses(c *candidates) {
	now := w.now()
	for _, host := range c.unchecked {
		w.add(c, w.task.KnownAddresses(host))
		for name := range host.Ancestors() {
			if cut := w.it.delegations.Find(cache.Delegation, name, wire.TypeNS, now); cut != nil && now < cut.Expires {
				w.add(c, glueFor(host, cut.Answer))
			}
		}
	}
	c.unchecked = nil
}

func (w *Walk) add(c *candidates, addrs []netip.Addr) {
	before := len(c.seen)
	c.seen = w.it.appendServers(c.seen, addrs)
	c.ready = append(c.ready, c.seen[before:]...)
}

// appendServers appends those of addrs that are new and may be asked, while there is room.
func (it *Iterator) appendServers(servers []netip.AddrPort, addrs []netip.Addr) []netip.AddrPort {
	for _, addr := range addrs {
		server := netip.AddrPortFrom(addr, dnsPort)
		if it.mayAsk(addr) && len(servers) < maxAddresses && !slices.Contains(servers, server) {
			servers = append(servers, server)
		}
	}
	return servers
}

// mayAsk keeps a zone's owner from pointing us at this host or at a group of hosts.
func (it *Iterator) mayAsk(addr netip.Addr) bool {
	if addr.Is4In6() || addr.Is4() && (!it.IPv4 || addr.As4()[0] == 0) || addr.Is6() && !it.IPv6 {
		return false
	}
	return addr.IsGlobalUnicast() || addr.IsLoopback() && it.QueryLocalhost
}

func (w *Walk) canLookUp(c *candidates) bool {
	return len(c.lookups) > 0 && len(w.failed.hosts) < maxFailedLookups
}

func (w *Walk) canFindMore(c *candidates) bool {
	return c.parentNS != nil || w.canLookUp(c) || c.childNS != nil || c.unchecked != nil
}

// findMore tries the next source of addresses. Its only error is async.ErrPending.
func (w *Walk) findMore(c *candidates) error {
	switch {
	case c.parentNS != nil:
		w.addServers(c, c.parentNS)
		c.parentNS = nil
	case w.canLookUp(c):
		return w.lookUp(c)
	default:
		w.addCachedAddresses(c)
		w.addServers(c, c.childNS)
		c.childNS = nil
	}
	return nil
}

func (w *Walk) lookUp(c *candidates) error {
	q := c.lookups[0]
	addrs, err := w.task.Addresses(w.at.Zone(), q)
	if c.lookingUp = async.Pending(err); c.lookingUp {
		return err
	}
	c.lookups = c.lookups[1:]
	w.add(c, addrs)
	hasOtherType := len(c.lookups) > 0 && c.lookups[0].Name == q.Name
	if err != nil && hasOtherType {
		c.lookups = c.lookups[1:] // the name is missing, or its zone is down
	}
	if err != nil && !errors.Is(w.failed.err, zonelimit.ErrBusy) {
		w.failed.err = err
	}
	if err != nil || len(addrs) == 0 && !hasOtherType {
		w.failed.hosts = append(w.failed.hosts, q.Name)
	}
	return nil
}

// noServerError explains a zone of whose servers none could be asked.
func (w *Walk) noServerError(c *candidates) error {
	switch zone := w.at.Zone(); {
	case errors.Is(w.failed.err, zonelimit.ErrBusy):
		return fmt.Errorf("no address for a server of %s: %w", zone, w.failed.err)
	case len(w.failed.hosts) >= maxFailedLookups:
		return wire.Errorf(wire.EDENoReachableAuthority, "limit of %d failed look-ups of name servers reached for %s", maxFailedLookups, zone)
	case w.failed.err != nil:
		return wire.Errorf(wire.EDENoReachableAuthority, "no address for a server of %s: %v", zone, w.failed.err)
	case len(c.ready) > 0:
		return wire.Errorf(wire.EDENetworkError, "no route to any server of %s, such as %s", zone, c.ready[0].Addr())
	default:
		return wire.Errorf(wire.EDENoReachableAuthority, "no server of %s has an address that may be asked", zone)
	}
}
