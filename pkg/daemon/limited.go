package daemon

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A flood from forged addresses must not flood the log.
const (
	limitedLogPeriod  = time.Minute
	limitedLogClients = 10 // in each period, and each of them once
)

// limitedClients lists those over their rate in the daemon or the kernel, the worst first.
func (d *Daemon) limitedClients() []control.LimitedClient {
	limited := d.gate.Limited()
	if program := d.xdp.sampler.loaded(); program != nil {
		limited = slices.Concat(limited, program.Limited())
	}
	clients := sumByClient(limited)
	for i, client := range clients {
		if client.Prefix.IsSingleIP() {
			_, clients[i].Name = d.engine.Routes.Current().Identify(wire.Client{Addr: netip.AddrPortFrom(client.Prefix.Addr(), 0)})
		}
	}
	return clients
}

// logLimitedClients runs until ctx ends.
func (d *Daemon) logLimitedClients(ctx context.Context) {
	logged := map[netip.Prefix]time.Time{}
	every(ctx, time.Second, func() {
		for client, at := range logged {
			if time.Since(at) >= limitedLogPeriod {
				delete(logged, client)
			}
		}
		clients := d.limitedClients()
		for _, client := range clients {
			if _, known := logged[client.Prefix]; known || len(logged) == limitedLogClients {
				continue
			}
			logged[client.Prefix] = time.Now()
			d.log.Warn("a client is being rate limited; raise rate_limit.queries_per_second and rate_limit.burst, or add it to rate_limit.exempt",
				"client", client.Prefix, "dropped", client.Drops, "queries_per_second", d.engine.Config().RateLimit.QueriesPerSecond, "limited_clients", len(clients))
		}
	})
}
