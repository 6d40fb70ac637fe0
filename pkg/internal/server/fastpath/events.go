package fastpath

import (
	"errors"
	"net/netip"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var passReasons = map[bpfDisposition]string{
	bpfDispositionDISP_NOT_OURS:    "not_ours",
	bpfDispositionDISP_LEASE_OVER:  "lease_over",
	bpfDispositionDISP_ODD_SOURCE:  "odd_source",
	bpfDispositionDISP_VLAN_HIDDEN: "vlan_hidden",
	bpfDispositionDISP_NOT_PLAIN:   "not_plain",
	bpfDispositionDISP_ABSENT:      "absent",
	bpfDispositionDISP_EXPIRED:     "expired",
	bpfDispositionDISP_CHANGING:    "changing",
	bpfDispositionDISP_OVER_SIZE:   "over_size",
	bpfDispositionDISP_OVER_MTU:    "over_mtu",
	bpfDispositionDISP_TO_REFUSE:   "to_refuse",
	bpfDispositionDISP_NO_ROOM:     "no_room",
}

type counts [bpfDispositionDISP_COUNT]uint64

// Stats reads the counters of all CPUs, which are 0 after Close. Limited includes
// slips, and Misses all of Passed but "not_ours" and "lease_over".
func (p *Program) Stats() control.XDPStatus {
	c := p.counts()
	stats := control.XDPStatus{
		Hits: c[bpfDispositionDISP_HIT], Denied: c[bpfDispositionDISP_DENIED],
		Limited: c[bpfDispositionDISP_LIMITED] + c[bpfDispositionDISP_SLIPPED],
		Entries: p.store.len(), Passed: map[string]uint64{},
	}
	for disp, reason := range passReasons {
		stats.Passed[reason] = c[disp]
		if disp > bpfDispositionDISP_LEASE_OVER {
			stats.Misses += c[disp]
		}
	}
	return stats
}

func (p *Program) counts() (total counts) {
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
		for disp, n := range cpus[i].Counts {
			total[disp] += n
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
func (p *Program) ReportHits(every uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed && p.opts.OnHit != nil {
		atomic.StoreUint32(&p.kernel.state.ReportEvery, every)
	}
}

// hitInterval is how often hits are collected; only a refresh wakes the reader.
const hitInterval = 100 * time.Millisecond

// openPollable returns a file for the ring's map that Go's poller can wait for.
// The ring's own wait is a system call that blocks, and so keeps a processor
// from the queries for milliseconds, until the runtime notices.
func openPollable(ring *ebpf.Map) (*os.File, error) {
	fd, err := unix.FcntlInt(uintptr(ring.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "events"), nil
}

func (p *Program) readEvents() {
	var record ringbuf.Record
	var failure error
	file, ring := p.kernel.eventFile, p.kernel.events
	ring.SetDeadline(time.Unix(0, 1)) // so that it never waits
	drain := func(uintptr) (failed bool) {
		for failure = ring.ReadInto(&record); failure == nil; failure = ring.ReadInto(&record) {
			p.handleEvent((*bpfEvent)(unsafe.Pointer(&record.RawSample[0])))
		}
		return !errors.Is(failure, os.ErrDeadlineExceeded)
	}
	conn, err := file.SyscallConn()
	for err == nil {
		if p.opts.OnHit != nil {
			_ = file.SetReadDeadline(time.Now().Add(hitInterval)) // if it is closed, Read fails too
		}
		if err = conn.Read(drain); err == nil {
			err = failure
		} else if errors.Is(err, os.ErrDeadlineExceeded) {
			err = nil
		}
	}
	select {
	case <-p.stopping:
	default:
		p.log.Error("answers served by the kernel are no longer prefetched", "error", err)
	}
}

func (p *Program) handleEvent(event *bpfEvent) {
	key, rcode := p.store.keyAt(slotOffset(event.Offset), event.Hash)
	switch {
	case key == nil:
	case event.Kind == bpfEventKindEVENT_HIT:
		p.opts.OnHit(Hit{netip.AddrPortFrom(event.Client.addr(), uint16(event.Port)), key, rcode})
	case p.opts.OnRefresh != nil:
		p.opts.OnRefresh(key)
	}
}
