package telemetry

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

// Snapshot holds what other parts count, since they started. A SnapshotSource fills in its share.
type Snapshot struct {
	// The daemon's.
	Version        string
	Config         control.ConfigStatus
	Kernel         control.XDPStatus // the counters, and the devices that have the program
	Denied         uint64            // by the daemon's access list
	Limited        uint64            // by the daemon's buckets
	LimitedClients int               // now, in the daemon or the kernel
	Listeners      ListenerStats
	Fleet          *control.FleetStatus // nil without a shared cache

	// The engine's.
	CacheEntries, CacheBytes, CacheLimit int
	Inflight                             int
	Prefetches, Stale, Shed, Bogus       uint64
	LimitedZones                         int // now
	ZoneRefusals                         uint64
	Upstreams                            []UpstreamHealth
	Lists                                []control.BlockList // the source and the time of each
}

// A SnapshotSource is called about once a second and for each report, never twice at
// once. It must be quick, and may not call the Recorder.
type SnapshotSource func(*Snapshot)

// ListenerStats are the listeners' counters.
type ListenerStats struct {
	Queries     map[string]uint64 // by transport
	Connections int               // open now
	Refused     uint64            // connections closed at a limit
	Dropped     uint64            // datagrams that were too long, or between addresses that get no reply
	SendErrors  uint64
	Panics      uint64

	ProxyUntrusted, ProxyMalformed uint64 // dropped at proxy_protocol.listen
}

// UpstreamHealth describes one address of a configured server.
type UpstreamHealth struct {
	Group, Server     string
	Healthy           bool
	RTT               time.Duration
	Queries, Failures uint64
}

// counterDelta returns how far a counter has come. One that fell has started anew.
func counterDelta(was, is uint64) uint64 {
	if is < was {
		return is
	}
	return is - was
}

func (r *Snapshot) droppedSince(was *Snapshot) uint64 {
	return counterDelta(was.Kernel.Denied, r.Kernel.Denied) + counterDelta(was.Kernel.Limited, r.Kernel.Limited) +
		counterDelta(was.Denied, r.Denied) + counterDelta(was.Limited, r.Limited) + counterDelta(was.Listeners.Dropped, r.Listeners.Dropped)
}
