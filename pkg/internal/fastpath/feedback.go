package fastpath

import (
	"errors"
	"net/netip"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Stats counts what the program has done since it was loaded.
type Stats struct {
	Hits    uint64 `json:"hits"`
	Misses  uint64 `json:"misses"`  // packets to a listen address that went up to the daemon
	Limited uint64 `json:"limited"` // over their rate, Slipped included
	Slipped uint64 `json:"slipped"` // over their rate, and sent TC
	Denied  uint64 `json:"denied"`
	Entries int    `json:"entries"` // answers held now
	// Passed counts the packets that went up, by reason. All but "not_ours" and
	// "lease_over" are Misses.
	Passed map[string]uint64 `json:"passed"`
}

var passReasons = map[bpfOutcome]string{
	bpfOutcomeOUTCOME_NOT_OURS:    "not_ours",
	bpfOutcomeOUTCOME_LEASE_OVER:  "lease_over",
	bpfOutcomeOUTCOME_ODD_SOURCE:  "odd_source",
	bpfOutcomeOUTCOME_VLAN_HIDDEN: "vlan_hidden",
	bpfOutcomeOUTCOME_NOT_PLAIN:   "not_plain",
	bpfOutcomeOUTCOME_ABSENT:      "absent",
	bpfOutcomeOUTCOME_EXPIRED:     "expired",
	bpfOutcomeOUTCOME_CHANGING:    "changing",
	bpfOutcomeOUTCOME_OVER_SIZE:   "over_size",
	bpfOutcomeOUTCOME_OVER_MTU:    "over_mtu",
	bpfOutcomeOUTCOME_NO_ROOM:     "no_room",
}

type counts [bpfOutcomeOUTCOMES]uint64

// Stats reads the counters of all CPUs. They are 0 after Close.
func (p *Path) Stats() Stats {
	c := p.counts()
	stats := Stats{
		Hits: c[bpfOutcomeOUTCOME_HIT], Denied: c[bpfOutcomeOUTCOME_DENIED],
		Limited: c[bpfOutcomeOUTCOME_LIMITED] + c[bpfOutcomeOUTCOME_SLIPPED], Slipped: c[bpfOutcomeOUTCOME_SLIPPED],
		Entries: p.store.len(), Passed: map[string]uint64{},
	}
	for outcome, reason := range passReasons {
		stats.Passed[reason] = c[outcome]
		if outcome > bpfOutcomeOUTCOME_LEASE_OVER {
			stats.Misses += c[outcome]
		}
	}
	return stats
}

func (p *Path) counts() (total counts) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return total
	}
	var cpus []bpfWork
	if err := p.kernel.objects.WorkMap.Lookup(uint32(0), &cpus); err != nil {
		p.log.Warn("can't read the XDP program's counters", "error", err)
	}
	for i := range cpus {
		for outcome, n := range cpus[i].Counts {
			total[outcome] += n
		}
	}
	return total
}

// A Hit is a query that the kernel answered.
type Hit struct {
	Client netip.AddrPort
	Key    wire.Key
	Rcode  wire.Rcode
}

// ReportHits has one hit in every so many, picked at random, go to
// Options.OnHit, within about 0.1 s. It starts at 0, which reports none. Hits
// that come faster than OnHit takes them go unreported.
func (p *Path) ReportHits(every uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed && p.opts.OnHit != nil {
		atomic.StoreUint32(&p.kernel.state.ReportEvery, every)
	}
}

// hitInterval is how often hits are collected; only a refresh wakes the reader.
const hitInterval = 100 * time.Millisecond

func (p *Path) readEvents() {
	var record ringbuf.Record
	for {
		if p.opts.OnHit != nil {
			p.kernel.events.SetDeadline(time.Now().Add(hitInterval))
		}
		err := p.kernel.events.ReadInto(&record)
		switch {
		case err == nil:
			p.deliver((*bpfEvent)(unsafe.Pointer(&record.RawSample[0])))
		case errors.Is(err, ringbuf.ErrClosed):
			return
		case !errors.Is(err, os.ErrDeadlineExceeded):
			p.log.Error("answers served by the kernel are no longer prefetched", "error", err)
			return
		}
	}
}

func (p *Path) deliver(event *bpfEvent) {
	key, rcode := p.store.keyAt(place(event.Place), event.Hash)
	switch {
	case key == nil:
	case event.Kind == bpfEventKindEVENT_HIT:
		p.opts.OnHit(Hit{netip.AddrPortFrom(event.Client.addr(), uint16(event.Port)), key, rcode})
	case p.opts.OnRefresh != nil:
		p.opts.OnRefresh(key)
	}
}
