package upstream

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// State says whether a server is worth asking.
type State uint8

// The states, best first.
const (
	Healthy  State = iota // or unknown
	Failing               // it failed lately, and has not replied since
	Unusable              // its family is off, or there is no route to it
)

func (s State) String() string { return [...]string{"healthy", "failing", "unusable"}[s] }

// MarshalText lets logs and JSON show the word.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// Health is what is known about a server.
type Health struct {
	State State
	RTT   time.Duration // smoothed; 0 if never measured
}

const (
	// Servers whose round trips lie within the band share the queries, the faster taking more.
	pickBand   = 60 * time.Millisecond
	unknownRTT = pickBand / 3
	// Costs that outweigh any round trip.
	failureCost  = time.Hour
	unusableCost = time.Duration(math.MaxInt64)

	recheckRouteAfter = 2 * time.Second
	probeInterval     = 1500 * time.Millisecond
	maxProbes         = 256
)

// Pick returns the best of addrs to ask next, and its state: Failing means that
// none is healthy, and Unusable that none can be asked (the index is then 0).
// Failed servers that it passes over are probed in the background.
func (c *Client) Pick(addrs []netip.AddrPort, now time.Time) (index int, state State) {
	if len(addrs) == 1 {
		return 0, c.health(Server{Addr: addrs[0]}, now).State
	}
	for range addrs {
		if index = c.cheapest(addrs, now); index < 0 {
			break
		}
		// Only the winner is worth a look at the routes. If it has none, it loses the next round.
		if state = c.health(Server{Addr: addrs[index]}, now).State; state != Unusable {
			return index, state
		}
	}
	return 0, Unusable
}

// cheapest returns -1 if none is usable, and probes the failed among the rest.
func (c *Client) cheapest(addrs []netip.AddrPort, now time.Time) int {
	index, least, anyFailed := -1, unusableCost, false
	for i, addr := range addrs {
		cost := c.cost(unmap(addr), now)
		anyFailed = anyFailed || cost >= failureCost && cost != unusableCost
		if cost < least {
			index, least = i, cost
		}
	}
	for i := 0; anyFailed && i < len(addrs); i++ {
		if i != index {
			c.Probe(Server{Addr: addrs[i]})
		}
	}
	return index
}

func (c *Client) cost(addr netip.AddrPort, now time.Time) time.Duration {
	p := c.servers.Find(addr).snapshot(now)
	if _, ok := c.sourceFor(addr.Addr()); !ok || p.state == Unusable {
		return unusableCost
	}
	return time.Duration(min(p.failures, maxBackoff))*failureCost + cmp.Or(p.rtt, unknownRTT) + rand.N(pickBand)
}

// HealthOf reports what is known about a server. It sends nothing.
func (c *Client) HealthOf(server Server) Health { return c.health(server, time.Now()) }

// Overdue returns how long the server may take over a request before that counts as a failure.
func (c *Client) Overdue(server Server, req Request) time.Duration {
	wait := c.stateOf(server).snapshot(time.Now()).overdue(req, server.TLS != nil)
	return min(wait, cmp.Or(req.Timeout, c.opts.Timeout))
}

func (c *Client) health(server Server, now time.Time) Health {
	addr, p := unmap(server.Addr), c.stateOf(server).snapshot(now)
	h := Health{p.state, p.rtt}
	if source, ok := c.sourceFor(addr.Addr()); !ok || h.State != Unusable && !p.reachable && !c.hasRoute(source, addr) {
		h.State = Unusable
	}
	return h
}

// hasRoute asks the kernel about this very address. A host without IPv6 thus
// spends no query on it, and yet no address speaks for the rest of its family.
func (c *Client) hasRoute(source int, addr netip.AddrPort) bool {
	s, err := c.poller().acquire(source, nil)
	if err == nil {
		err = s.connect(addr)
		s.poller.release(s)
	}
	return c.noteRoute(addr, err)
}

// noteRoute learns from the result of connecting a UDP socket, and reports whether there may be a route.
func (c *Client) noteRoute(addr netip.AddrPort, err error) bool {
	if err == nil || isLocalError(err) {
		return true
	}
	c.servers.FindOrAdd(addr).update(func(r *serverStats, now time.Time) { r.noRouteUntil = now.Add(recheckRouteAfter) })
	return false
}

// Probe finds out in the background whether a server that has failed is back.
// Call it when passing one over; it does nothing for the others, or too often.
func (c *Client) Probe(server Server) {
	state, now := c.stateOf(server), time.Now()
	if state.snapshot(now).failures == 0 {
		return
	}
	if r := state.get(now); !r.wantsProbe(now) {
		return
	}
	select {
	case c.probes <- struct{}{}:
	default:
		return
	}
	go func() {
		defer func() { <-c.probes }()
		var req Request
		var due bool
		state.update(func(r *serverStats, now time.Time) { req, due = r.takeProbe(now) })
		if due {
			_, _ = Ask(c.ctx, c, server, req) // the exchange updates the stats
		}
	}()
}

func (r *serverStats) wantsProbe(now time.Time) bool {
	return r.failures > 0 && now.Sub(r.lastProbe) >= probeInterval
}

// takeProbe returns the request for a probe, if one is due. Some servers ignore
// questions outside their zones, and others certain names inside, so probes take
// turns between the name that failed and the root. The question that failed has had its sends.
func (r *serverStats) takeProbe(now time.Time) (Request, bool) {
	if !r.wantsProbe(now) {
		return Request{}, false
	}
	req := r.request
	req.FullTimeout = false
	switch {
	case r.probes%2 == 1:
		req.Question = wire.NewQuestion(wire.Root, wire.TypeNS)
	case req.Question.Type == wire.TypeSOA:
		req.Question.Type = wire.TypeA
	default:
		req.Question.Type = wire.TypeSOA
	}
	r.probes++
	r.lastProbe = now
	return req, true
}
