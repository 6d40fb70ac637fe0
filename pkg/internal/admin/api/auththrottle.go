package api

import (
	"net/netip"
	"sync"
	"time"
)

const (
	maxAuthFailures = 100 // of one client in a period
	authPeriod      = time.Minute
	maxAuthClients  = 4096 // further ones count as one
)

// SafeTokenLen is the length from which a token is taken to be past guessing. It
// then works from any address, so that nobody who shares the operator's, as
// behind a proxy, can lock them out. A shorter one must wait like a wrong one,
// or guessing could go on.
const SafeTokenLen = 16

// An authThrottle counts wrong tokens by client: an IPv4 address, or an IPv6 /64.
type authThrottle struct {
	mu       sync.Mutex
	until    time.Time
	byClient map[netip.Prefix]int
}

// try notes a request. If its client has no guesses left, it returns the time until it has.
func (g *authThrottle) try(remote string, wrong bool) (wait time.Duration) {
	from, _ := netip.ParseAddrPort(remote)
	addr := from.Addr().Unmap()
	client, _ := addr.Prefix(min(addr.BitLen(), 64))

	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	if !now.Before(g.until) {
		g.until, g.byClient = now.Add(authPeriod), map[netip.Prefix]int{}
	}
	if g.byClient[client] == 0 && len(g.byClient) >= maxAuthClients {
		client = netip.Prefix{}
	}
	if g.byClient[client] == maxAuthFailures {
		return g.until.Sub(now)
	}
	if wrong {
		g.byClient[client]++
	}
	return 0
}
