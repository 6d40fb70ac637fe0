package frontend

import (
	"net/netip"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// reportHit gives the details of a hit that the Recorder has picked. Only here is
// the route read, so that the other hits don't pay for it.
func (f *Frontend) reportHit(client wire.Client, key wire.Key, packet, reply []byte, weight uint32) {
	event := querylog.Event{Client: client, Query: packet, Reply: reply, Source: querylog.Cache}
	f.cache.UseAnswer(key, func(answer *wire.Answer) { event.Route = answer.Route })
	f.Recorder.SampleHit(&event, weight)
}

// replied reports a reply that took no resolution, and returns it.
func (f *Frontend) replied(client wire.Client, packet, reply []byte, route wire.Route) ([]byte, listen.Outcome) {
	f.Recorder.Answered(&querylog.Event{Client: client, Query: packet, Reply: reply, Source: querylog.Local, Route: route})
	return reply, listen.Replied
}

// An origin says where a job's answer came from.
type origin struct {
	source querylog.Source
	server netip.AddrPort
}

func originOf(chain []wire.AnswerStep) origin {
	from := origin{source: querylog.Local}
	for i := range chain {
		switch step := &chain[i]; {
		case step.Server.IsValid():
			from = origin{querylog.Upstream, step.Server}
		case step.Route.Remote() && from.source == querylog.Local:
			from.source = querylog.Cache
		}
	}
	return from
}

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
