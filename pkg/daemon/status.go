package daemon

import (
	"cmp"
	"net/netip"
	"os"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// apiDaemon is the api.Daemon, kept out of Daemon's public methods.
type apiDaemon struct{ *Daemon }

func (c apiDaemon) Status() control.Status {
	sockets, front := c.server.Stats(), c.engine.Front.Stats()
	denied, limited := c.gate.Stats()
	return control.Status{
		Version: process.Version(), PID: os.Getpid(), Started: c.started, Listen: c.Addrs(),
		Config: *c.configStatus.Load(), MetricsListen: c.web.metrics.addr(),
		XDP: c.xdp.status(), Encrypted: c.encrypted.status(), HTTP: c.httpStatus(), ProxyProtocol: c.proxyStatus(),
		Queries: control.QueryCounts{
			UDP: sockets.UDPQueries, TCP: sockets.Queries, Hits: front.Hits, Misses: front.Misses,
			Limited: limited, Denied: denied, Prefetches: front.Prefetches, Stale: front.Stale,
			Failures: front.Failures, Dropped: front.Dropped, Panics: c.listenerStats().Panics, Inflight: front.Inflight, Bogus: front.Bogus,
		},
		LimitedClients: c.limitedClients(),
		LimitedZones:   c.limitedZones(),
	}
}

func (c apiDaemon) proxyStatus() *control.ProxyProtocolStatus {
	addrs, stats := c.server.ProxyAddrs(), c.server.Stats()
	if len(addrs) == 0 {
		return nil
	}
	return &control.ProxyProtocolStatus{Listen: addrs, Untrusted: stats.ProxyUntrusted, Malformed: stats.ProxyMalformed}
}

func (c apiDaemon) limitedZones() (zones []control.LimitedZone) {
	for _, z := range c.engine.Front.Inflight.Limits.Limited() {
		zones = append(zones, control.LimitedZone{Zone: z.Zone.String(), Reason: string(z.Reason), Limit: z.Limit, Waiting: z.Waiting, Refused: z.Refused})
	}
	return zones
}

func sumByClient(clients []admit.Client) (sums []control.LimitedClient) {
	drops := map[netip.Prefix]uint64{}
	for _, client := range clients {
		drops[client.Prefix] += client.Drops
	}
	for prefix, n := range drops {
		sums = append(sums, control.LimitedClient{Prefix: prefix, Drops: n})
	}
	slices.SortFunc(sums, func(a, b control.LimitedClient) int {
		return cmp.Or(cmp.Compare(b.Drops, a.Drops), a.Prefix.Compare(b.Prefix))
	})
	return sums
}
