package frontend

import "sync/atomic"

type counters struct {
	misses, prefetches, stale, failures, bogus, dropped atomic.Uint64
}

// Stats counts what the Frontend has done since it was made.
type Stats struct {
	Hits, Misses uint64 // of packed answers
	Prefetches   uint64
	Stale        uint64 // answers made of expired data
	Failures     uint64 // resolutions that ended in SERVFAIL
	Bogus        uint64 // answers that failed validation, whether or not they were served
	Dropped      uint64 // for want of room, or at a limit on a zone
	Inflight     int
}

// Stats reads the counters.
func (f *Frontend) Stats() Stats {
	c := &f.counters
	return Stats{
		Hits: f.Recorder.Hits(), Misses: c.misses.Load(), Prefetches: c.prefetches.Load(), Stale: c.stale.Load(),
		Failures: c.failures.Load(), Bogus: c.bogus.Load(), Dropped: c.dropped.Load(), Inflight: f.Inflight.Len(),
	}
}
