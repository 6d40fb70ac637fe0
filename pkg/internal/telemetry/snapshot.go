package telemetry

import "time"

// Snapshot holds what other parts count, since they started. A SnapshotSource fills in its share.
type Snapshot struct {
	// The daemon's.
	Version        string
	Kernel         KernelStats
	Interfaces     []Interface
	Denied         uint64 // by the daemon's access list
	Limited        uint64 // by the daemon's buckets
	LimitedClients int    // now, in the daemon or the kernel
	Listeners      ListenerStats
	Fleet          *FleetStats // nil without a shared cache

	// The engine's.
	CacheEntries, CacheBytes, CacheLimit int
	Inflight                             int
	Prefetches, Stale, Shed, Bogus       uint64
	LimitedZones                         int // now
	ZoneRefusals                         uint64
	Upstreams                            []UpstreamHealth
}

// A SnapshotSource is called about once a second and for each report, never twice at
// once. It must be quick, and may not call the Recorder.
type SnapshotSource func(*Snapshot)

// KernelStats are the XDP program's counters.
type KernelStats struct {
	Hits, Misses, Limited, Denied uint64
	Entries                       int
	Passed                        map[string]uint64 // packets that went up, by reason
}

// An Interface is a device that the XDP program is attached to.
type Interface struct{ Name, Mode string }

// ListenerStats are the listeners' counters.
type ListenerStats struct {
	Queries     map[string]uint64 // by transport
	Connections int               // open now
	Refused     uint64            // connections closed at a limit
	Dropped     uint64            // datagrams that were too long, or between addresses that get no reply
	SendErrors  uint64
	Panics      uint64
}

// FleetStats describe the use of the shared cache.
type FleetStats struct {
	Connected              bool
	Hits, Misses, Failures uint64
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
