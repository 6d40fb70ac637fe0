package upstream

import (
	"cmp"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	unknownRTO = 400 * time.Millisecond
	// The least wait, however near the server: its host or ours may be busy.
	minRTO = 200 * time.Millisecond
	// A forwarder may have to ask others first, which its round trip does not show.
	minRecursiveRTO = 600 * time.Millisecond
	// The kernel repeats a lost SYN after one second.
	minStreamRTO = 1200 * time.Millisecond
	// A query over a new TLS connection takes up to four round trips.
	streamRoundTrips = 4
	maxBackoff       = 8 // doublings

	// One lost datagram puts a server behind the others; a second makes it failing.
	failingThreshold = 2
	failingFor       = 30 * time.Second
	noEDNSFor        = 5 * time.Minute
	// A server that nobody has asked for this long is explored anew.
	forgetAfter = 10 * time.Minute
)

// serverStats is what we know of one server. The zero value is an unknown one.
type serverStats struct {
	rtt RTT
	lag time.Duration // how long a repeated query took, until a round trip is measured again

	failures    int     // failures since the last reply
	udpTimeouts int     // timeouts since the last reply over UDP
	probes      int     // sent since then
	request     Request // the first of those that failed

	changed, lastReply, lastFailure, lastProbe time.Time
	lastEDNS, noEDNSUntil, noRouteUntil        time.Time
}

// A snapshot is the part of serverStats that an exchange needs.
type snapshot struct {
	rtt         time.Duration
	rto         time.Duration // the retransmission timeout, by the round trip alone
	failures    int
	udpTimeouts int
	state       State
	noEDNS      bool
	reachable   bool // it has replied since a route to it was last missing
}

// overdue returns how long a request's first query may take. One without
// FullTimeout gets no second, so its wait grows with each failure until even a slow
// server gets through.
func (p snapshot) overdue(req Request, overStream bool) time.Duration {
	wait := p.rto
	switch {
	case overStream:
		wait = max(streamRoundTrips*wait, minStreamRTO)
	case p.udpTimeouts >= timeoutsBeforeTCP:
		wait *= 2 // it goes over TCP as well, which takes two round trips
	}
	if req.Flags.Has(wire.RD) {
		wait = max(wait, minRecursiveRTO)
	}
	if !req.FullTimeout {
		wait <<= min(p.failures, maxBackoff)
	}
	return wait
}

func (r *serverStats) snapshot(now time.Time) snapshot {
	reachable := !r.lastReply.IsZero() && !r.noRouteUntil.After(r.lastReply)
	return snapshot{r.rtt.Smoothed, r.rto(), r.failures, r.udpTimeouts, r.state(now), now.Before(r.noEDNSUntil), reachable}
}

func (r *serverStats) rto() time.Duration {
	rtt := r.rtt.Smoothed
	if rtt == 0 {
		return max(unknownRTO, r.lag)
	}
	// A steady server has next to no jitter, but needs some slack all the same.
	return max(minRTO, rtt+max(4*r.rtt.Variation, rtt/2), r.lag)
}

func (r *serverStats) state(now time.Time) State {
	switch {
	case now.Before(r.noRouteUntil):
		return Unusable
	case r.failures >= failingThreshold && now.Sub(r.lastFailure) < failingFor:
		return Failing
	}
	return Healthy
}

// replied notes that the server is up. The reply is nil if it could not be used.
func (r *serverStats) replied(now time.Time, reply *wire.Message) {
	r.lastReply, r.failures, r.request = now, 0, Request{}
	if reply != nil && reply.EDNS && reply.Rcode != wire.BadVers {
		r.lastEDNS = now
	}
}

// measured takes in a round trip. If the query was repeated, it is not exact:
// nobody knows which copy was answered (Karn's rule).
func (r *serverStats) measured(took time.Duration, exact bool) {
	if r.lag = 0; exact {
		r.rtt.Add(took)
	} else {
		r.lag = took + took/2
	}
}

// timedOut notes a timeout. It does not count if the server has answered another
// query meanwhile, and queries that were lost together count as one.
func (r *serverStats) timedOut(now, sent time.Time, req Request) {
	if r.lastReply.After(sent) || r.lastFailure.After(sent) {
		return
	}
	r.setFailures(now, r.failures+1, req)
	r.udpTimeouts++
}

// failed notes a failure that leaves no doubt, such as a closed port.
func (r *serverStats) failed(now time.Time, req Request) {
	r.setFailures(now, max(r.failures, failingThreshold), req)
}

func (r *serverStats) setFailures(now time.Time, failures int, req Request) {
	if r.failures == 0 {
		r.request, r.probes = req, 0
	}
	r.failures, r.lastFailure = failures, now
}

// answeredWithoutEDNS notes that a query worked once EDNS was left out. A server
// that has spoken EDNS lately is still asked with it first: one odd or forged
// reply must not cost all of its zones their signatures.
func (r *serverStats) answeredWithoutEDNS(now time.Time) {
	if now.Sub(r.lastEDNS) > noEDNSFor {
		r.noEDNSUntil = now.Add(noEDNSFor)
	}
}

// An RTT estimates a round-trip time from samples. The zero value has seen none.
type RTT struct {
	Smoothed, Variation time.Duration // as in RFC 6298
	Min                 time.Duration // creeps up, so that it follows a path that has become longer
}

// Add takes in a sample.
func (r *RTT) Add(took time.Duration) {
	r.Min = min(took, cmp.Or(r.Min, took)+max(took-r.Min, 0)/128)
	if r.Smoothed == 0 {
		r.Smoothed, r.Variation = max(took, 1), took/2
		return
	}
	r.Variation += ((r.Smoothed - took).Abs() - r.Variation) / 4
	r.Smoothed += (took - r.Smoothed) / 8
}
