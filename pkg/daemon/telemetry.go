package daemon

import (
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
)

// A hitSampler joins the XDP program to the statistics. It has a lock of its
// own, since the Recorder calls it with its lock held, and a reload takes that
// one and xdp's in any order.
type hitSampler struct {
	mu      sync.Mutex
	program *fastpath.Program // nil until one is loaded
	every   uint32
}

func (f *hitSampler) setProgram(program *fastpath.Program) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.program = program
	program.ReportHits(f.every)
}

func (f *hitSampler) setInterval(every uint32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.every = every; f.program != nil {
		f.program.ReportHits(every)
	}
}

func (f *hitSampler) loaded() *fastpath.Program {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.program
}

func (x *xdp) recordHit(hit fastpath.Hit) {
	defer x.engine.Front.Panics.Catch(nil)
	x.engine.Telemetry().KernelHit(hit.Client, hit.Key, hit.Rcode)
}

func (d *Daemon) fillSnapshot(r *telemetry.Snapshot) {
	r.Version, r.Listeners = process.Version(), d.listenerStats()
	r.Denied, r.Limited = d.gate.Stats()
	if program := d.xdp.sampler.loaded(); program != nil {
		r.Kernel = program.Stats()
		r.Kernel.Interfaces = program.Attachments()
	}
	r.LimitedClients, r.Config = len(d.limitedClients()), *d.configStatus.Load()
	if fleet, ok := d.engine.Fleet(); ok {
		r.Fleet = new(control.FleetStatus(fleet))
	}
}

func (d *Daemon) listenerStats() telemetry.ListenerStats {
	s := d.server.Stats()
	r := telemetry.ListenerStats{
		Queries:     map[string]uint64{"udp": s.UDPQueries, "tcp": s.Queries},
		Connections: s.Open, Refused: s.Refused, Dropped: s.UDPDropped, SendErrors: s.UDPSendErrors,
		ProxyUntrusted: s.ProxyUntrusted, ProxyMalformed: s.ProxyMalformed,
		Panics: s.Panics + d.engine.Front.Panics.Load(),
	}
	if d.encrypted.server != nil {
		e := d.encrypted.server.Stats()
		r.Queries["encrypted"] = e.Queries
		r.Connections, r.Refused, r.Panics = r.Connections+e.Open, r.Refused+e.Refused, r.Panics+e.Panics
	}
	return r
}
