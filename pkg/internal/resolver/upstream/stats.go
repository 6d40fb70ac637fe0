package upstream

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	unknownDue = 400 * time.Millisecond
	// The least wait, however near the server: its host or ours may be busy.
	minDue = 200 * time.Millisecond
	// A forwarder may have to ask others first, which its round trip does not show.
	minRecursiveDue = 600 * time.Millisecond
	// The kernel repeats a lost SYN after one second.
	minStreamDue = 1200 * time.Millisecond
	// A query over a new TLS connection takes up to four round trips.
	streamRoundTrips = 4
	maxBackoff       = 8 // doublings

	// One lost datagram puts a server behind the others; a second makes it failing.
	missesToFail = 2
	failingFor   = 30 * time.Second
	plainFor     = 5 * time.Minute
	// A server that nobody has asked for this long is explored anew.
	forgetAfter = 10 * time.Minute
)

// A record is what we know of one server. The zero value is an unknown one.
type record struct {
	rtt RTT
	lag time.Duration // how long a repeated query took, until a round trip is measured again

	misses  int     // failures since the last reply
	silence int     // timeouts since the last reply over UDP
	probes  int     // sent since then
	request Request // the first of those that failed

	changed, lastReply, lastMiss, lastProbe time.Time
	lastEDNS, plainUntil, noRouteUntil      time.Time
}

// A plan is how to go about the next exchange.
type plan struct {
	rtt       time.Duration
	due       time.Duration // by the round trip alone
	misses    int
	silence   int
	state     State
	plain     bool // without EDNS
	reachable bool // it has replied since a route to it was last missing
}

// overdue returns how long a request's first query may take. One that is not
// patient gets no second, so its wait grows with each miss until even a slow
// server gets through.
func (p plan) overdue(req Request, overStream bool) time.Duration {
	wait := p.due
	switch {
	case overStream:
		wait = max(streamRoundTrips*wait, minStreamDue)
	case p.silence >= silenceBeforeTCP:
		wait *= 2 // it goes over TCP as well, which takes two round trips
	}
	if req.Flags.Has(wire.RD) {
		wait = max(wait, minRecursiveDue)
	}
	if !req.Patient {
		wait <<= min(p.misses, maxBackoff)
	}
	return wait
}

func (r *record) plan(now time.Time) plan {
	reachable := !r.lastReply.IsZero() && !r.noRouteUntil.After(r.lastReply)
	return plan{r.rtt.Smoothed, r.due(), r.misses, r.silence, r.state(now), now.Before(r.plainUntil), reachable}
}

func (r *record) due() time.Duration {
	rtt := r.rtt.Smoothed
	if rtt == 0 {
		return max(unknownDue, r.lag)
	}
	// A steady server has next to no jitter, but needs some slack all the same.
	return max(minDue, rtt+max(4*r.rtt.Variation, rtt/2), r.lag)
}

func (r *record) state(now time.Time) State {
	switch {
	case now.Before(r.noRouteUntil):
		return Unusable
	case r.misses >= missesToFail && now.Sub(r.lastMiss) < failingFor:
		return Failing
	}
	return Healthy
}

// replied notes a sign of life. The reply is nil if it could not be used.
func (r *record) replied(now time.Time, reply *wire.Message) {
	r.lastReply, r.misses, r.request = now, 0, Request{}
	if reply != nil && reply.EDNS && reply.Rcode != wire.BadVers {
		r.lastEDNS = now
	}
}

// measured takes in a round trip. If the query was repeated, it is not exact:
// nobody knows which copy was answered (Karn's rule).
func (r *record) measured(took time.Duration, exact bool) {
	if r.lag = 0; exact {
		r.rtt.Add(took)
	} else {
		r.lag = took + took/2
	}
}

// missed notes a timeout. It does not count if the server has answered another
// query meanwhile, and queries that were lost together count as one.
func (r *record) missed(now, sent time.Time, req Request) {
	if r.lastReply.After(sent) || r.lastMiss.After(sent) {
		return
	}
	r.setBack(now, r.misses+1, req)
	r.silence++
}

// failed notes a failure that leaves no doubt, such as a closed port.
func (r *record) failed(now time.Time, req Request) {
	r.setBack(now, max(r.misses, missesToFail), req)
}

func (r *record) setBack(now time.Time, misses int, req Request) {
	if r.misses == 0 {
		r.request, r.probes = req, 0
	}
	r.misses, r.lastMiss = misses, now
}

// answeredOnlyPlain notes that a query worked once EDNS was left out. A server
// that has spoken EDNS lately is still asked with it first: one odd or forged
// reply must not cost all of its zones their signatures.
func (r *record) answeredOnlyPlain(now time.Time) {
	if now.Sub(r.lastEDNS) > plainFor {
		r.plainUntil = now.Add(plainFor)
	}
}
