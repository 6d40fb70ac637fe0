package admit

import (
	"net/netip"
	"time"
)

// Refusals over UDP go to addresses that may be forged, so these rates hold whatever
// the Policy's: one for each network, and one for all together.
var refusalLimit = Limit{
	QueriesPerSecond: 10, Burst: 20, IPv4Prefix: 24, IPv6Prefix: 56,
	MaxBuckets: 4096, CleanupInterval: 10 * time.Second,
}

const allRefusalsPerSecond = 1000

// Check applies the access list alone to a query from a proven address, and counts a denial.
func (g *Gate) Check(addr netip.Addr) Verdict {
	verdict := g.Peek(addr)
	if verdict != Pass {
		g.denied.Add(1)
	}
	return verdict
}

// Connect is Check for a connection. One to Refuse is not counted, since its queries will be.
func (g *Gate) Connect(addr netip.Addr) Verdict {
	verdict := g.Peek(addr)
	if verdict == Drop {
		g.denied.Add(1)
	}
	return verdict
}

// Peek is Check without the counting.
func (g *Gate) Peek(addr netip.Addr) Verdict {
	r := g.rules.Load()
	if allowed, _ := r.allow.Lookup(canonical(addr)); allowed {
		return Pass
	}
	if r.refuseDenied {
		return Refuse
	}
	return Drop
}

// deny counts a UDP query from outside the access list, and gives the verdict.
func (g *Gate) deny(r *rules, addr netip.Addr, now time.Time) Verdict {
	g.denied.Add(1)
	if r.refuseDenied && g.refusals.admit(addr, now) == Pass &&
		g.allRefusals.take(now.Sub(g.refusals.start), time.Second/allRefusalsPerSecond, time.Second) {
		return Refuse
	}
	return Drop
}
