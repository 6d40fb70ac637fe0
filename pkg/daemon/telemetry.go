package daemon

import (
	"slices"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
)

// A hitSampler joins the XDP program to the statistics. It has a lock of its
// own, since the Recorder calls it with its lock held, and a reload takes that
// one and xdp's in any order.
type hitSampler struct {
	mu    sync.Mutex
	path  *fastpath.Path // nil until one is loaded
	every uint32
}

func (f *hitSampler) setPath(path *fastpath.Path) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.path = path
	path.ReportHits(f.every)
}

func (f *hitSampler) setInterval(every uint32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.every = every; f.path != nil {
		f.path.ReportHits(every)
	}
}

func (f *hitSampler) loaded() *fastpath.Path {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.path
}

func (x *xdp) recordHit(hit fastpath.Hit) {
	defer x.engine.Front.Panics.Catch(nil)
	x.engine.Telemetry().KernelHit(hit.Client, hit.Key, hit.Rcode)
}

func (d *Daemon) connectTelemetry() {
	d.engine.Telemetry().OnInterval(d.xdp.sampler.setInterval)
	d.engine.Telemetry().AddProbe(d.readGauges)
}

func (d *Daemon) readGauges(r *telemetry.Readings) {
	r.Version, r.Listeners = process.Version(), d.listenerReadings()
	r.Denied, r.Limited = d.gate.Stats()
	limited := d.gate.Limited()
	if path := d.xdp.sampler.loaded(); path != nil {
		s := path.Stats()
		r.Kernel = telemetry.KernelReadings{Hits: s.Hits, Misses: s.Misses, Limited: s.Limited, Denied: s.Denied, Entries: s.Entries, Passed: s.Passed}
		for _, a := range path.Attachments() {
			r.Interfaces = append(r.Interfaces, telemetry.Interface{Name: a.Device, Mode: string(a.Mode)})
		}
		limited = slices.Concat(limited, path.Limited())
	}
	r.LimitedClients = len(sumByClient(limited))
	if fleet, ok := d.engine.Fleet(); ok {
		r.Fleet = new(telemetry.FleetReadings(fleet))
	}
}

func (d *Daemon) listenerReadings() telemetry.ListenerReadings {
	s := d.server.Stats()
	r := telemetry.ListenerReadings{
		Queries:     map[string]uint64{"udp": s.UDPQueries, "tcp": s.TCPQueries},
		Connections: s.TCPOpen, Refused: s.TCPRefused, Dropped: s.UDPDropped, SendErrors: s.UDPSendErrors,
		Panics: s.Panics + d.engine.Front.Panics.Load(),
	}
	if d.encrypted.server != nil {
		e := d.encrypted.server.Stats()
		r.Queries["encrypted"] = e.Queries
		r.Connections, r.Refused, r.Panics = r.Connections+e.Open, r.Refused+e.Refused, r.Panics+e.Panics
	}
	return r
}
