package frontend

import "sync/atomic"

type counters struct {
	// Hits are counted on several cache lines, so that cores seldom meet on one.
	hits [16]struct {
		atomic.Uint64
		_ [56]byte
	}
	misses, prefetches, stale, failures, dropped atomic.Uint64
}

func (c *counters) hit(queryID uint16) { c.hits[int(queryID)%len(c.hits)].Add(1) }

// Stats counts what the Frontend has done since it was made.
type Stats struct {
	Hits, Misses uint64 // of packed answers
	Prefetches   uint64
	Stale        uint64 // answers made of expired data
	Failures     uint64 // resolutions that ended in SERVFAIL
	Dropped      uint64 // for want of room
	Inflight     int
}

// Stats reads the counters.
func (f *Frontend) Stats() Stats {
	c := &f.counters
	stats := Stats{
		Misses: c.misses.Load(), Prefetches: c.prefetches.Load(), Stale: c.stale.Load(),
		Failures: c.failures.Load(), Dropped: c.dropped.Load(), Inflight: f.jobs.len(),
	}
	for i := range c.hits {
		stats.Hits += c.hits[i].Load()
	}
	return stats
}
