package telemetry

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

var forwarder = netip.MustParseAddrPort("198.51.100.1:53")

func event(client, name string, source querylog.Source, rcode wire.Rcode) *querylog.Event {
	var q wire.Query
	owner := wire.MustName(name)
	q.Parse(wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(owner, wire.TypeA), 1232))
	step := wire.AnswerStep{Rcode: rcode, FixedTTL: true}
	if rcode == wire.NoError {
		step.Answer = []wire.RRset{wire.NewRRset(owner, wire.TypeA, 60, []byte{192, 0, 2, 1})}
	}
	answer := wire.Pack(owner, []wire.AnswerStep{step}, wire.PackOptions{})
	e := &querylog.Event{Reply: answer.AppendReply(nil, &q, 0, 1232, 1232), Source: source, Route: wire.RouteForward}
	e.Client = wire.Client{Addr: netip.AddrPortFrom(netip.MustParseAddr(client), 4000)}
	if source == querylog.Upstream {
		e.Server, e.Elapsed = forwarder, 20*time.Millisecond
	}
	return e
}

// A rig is a running Recorder with a kernel that reports as it is told to.
type rig struct {
	*Recorder
	kernelHits, limited atomic.Uint64
	every               atomic.Uint32
}

func newRecorder() *Recorder { return New(Options{Logger: slog.New(slog.DiscardHandler)}) }

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Recorder: newRecorder()}
		r.AddSource(func(readings *Snapshot) {
			readings.Kernel.Hits, readings.Limited = r.kernelHits.Load(), r.limited.Load()
		})
		r.OnInterval(r.every.Store)
		go r.Run(t.Context())
		test(t, r)
	})
}

func (r *Recorder) hit(e *querylog.Event) {
	if weight := r.Hit(e.Reply); weight > 0 {
		r.SampleHit(e, weight)
	}
}

func (r *rig) reportHit(client, name string) {
	r.KernelHit(netip.AddrPortFrom(netip.MustParseAddr(client), 1), wire.NewKey(wire.MustName(name), wire.TypeA, 0), wire.NoError)
}

func summary(rows []control.StatsRow) (lines []string) {
	for _, row := range rows {
		lines = append(lines, fmt.Sprint(row.Key, " ", row.Queries))
	}
	return lines
}

func expectRows(t *testing.T, rows []control.StatsRow, want ...string) {
	t.Helper()
	if got := summary(rows); !slices.Equal(got, want) {
		t.Errorf("rows are %q, want %q", got, want)
	}
}

func TestLightTrafficIsCountedExactly(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.SetZones(map[wire.Name]struct{}{wire.MustName("lab.corp.example"): {}, wire.Root: {}})
		start := time.Now().UTC()
		r.Answered(event("10.0.0.1", "www.shop.co.uk", querylog.Upstream, wire.NoError))
		r.Answered(event("10.0.0.2", "a.b.lab.corp.example", querylog.Local, wire.NXDomain))
		time.Sleep(3 * time.Second)
		for range 5 {
			r.hit(event("10.0.0.1", "WWW.shop.co.uk", querylog.Cache, wire.NoError))
		}
		r.kernelHits.Add(1)
		r.reportHit("::ffff:10.0.0.2", "com")
		r.limited.Add(7)
		r.Dropped()

		report := r.Report(10)
		want := control.Counts{Queries: 8, Kernel: 1, Cache: 5, Upstream: 1, Local: 1, NoError: 7, NXDomain: 1, Dropped: 8, Micros: 20_000}
		if report.Total.Counts != want {
			t.Errorf("totals are %+v, want %+v", report.Total.Counts, want)
		}
		expectRows(t, report.Clients, "10.0.0.1 6", "10.0.0.2 2")
		expectRows(t, report.Zones, "shop.co.uk. 6", "com. 1", "lab.corp.example. 1")
		expectRows(t, report.Upstreams, "198.51.100.1:53 1")
		expectRows(t, r.Report(1).Names, "www.shop.co.uk. 6")
		if row := report.Clients[0]; !row.FirstSeen.Equal(start) || row.LastSeen.Sub(start) != 3*time.Second || row.Upstream != 1 || row.Micros != 20_000 {
			t.Errorf("the first client is %+v", row)
		}
	})
}

func TestHeavyTrafficIsSampledWithoutBias(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const seconds, perMilli = 5, 60
		often, seldom := event("10.0.0.1", "a.example", querylog.Cache, wire.NoError), event("10.0.0.2", "b.example", querylog.Cache, wire.NoError)
		samples := 0
		for range seconds * 1000 {
			for i := range perMilli {
				e := [...]*querylog.Event{often, often, often, seldom}[i%4] // a rhythm that divides every interval
				if weight := r.Hit(e.Reply); weight > 0 {
					samples++
					r.SampleHit(e, weight)
				}
			}
			time.Sleep(time.Millisecond)
		}
		const total = seconds * 1000 * perMilli
		report := r.Report(2)
		if report.Total.Queries != total || samples > (seconds+2)*samplesPerSecond {
			t.Errorf("%d queries and %d samples", report.Total.Queries, samples)
		}
		for i, want := range []float64{total * 0.75, total * 0.25} {
			if got := float64(report.Clients[i].Queries); math.Abs(got/want-1) > 0.15 { // over six standard deviations
				t.Errorf("client %d has %.0f queries, want about %.0f", i, got, want)
			}
		}
		time.Sleep(2 * time.Second)
		if every := r.every.Load(); every != 1 {
			t.Errorf("the interval is %d after the load has gone", every)
		}
	})
}

func (r *rig) loadKernel(seconds int) {
	for range seconds * 10 {
		r.kernelHits.Add(300_000)
		time.Sleep(100 * time.Millisecond)
	}
	synctest.Wait()
}

func TestKernelIntervalFollowsLoadAndReaders(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		expect := func(when string, want uint32) {
			if got := r.every.Load(); got != want {
				t.Errorf("%s the interval is %d, want %d", when, got, want)
			}
		}
		expect("at first", 1)
		r.loadKernel(3)
		expect("under load", 2048)
		tail, err := r.Log.Subscribe()
		testenv.Check(t, err)
		r.loadKernel(3)
		expect("with a reader", 1)
		tail.Close()
		r.loadKernel(3)
		expect("after the reader", 2048)
	})
}

func TestBacklogOfReportsKeepsItsWeight(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.kernelHits.Add(300_000)
		time.Sleep(100 * time.Millisecond)
		for range 5000 {
			r.reportHit("10.0.0.1", "a.example")
			synctest.Wait()
		}
		expectRows(t, r.Report(1).Clients, "10.0.0.1 5000")
	})
}

func TestHitsThatTheKernelCouldNotReportAreCounted(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		tail, err := r.Log.Subscribe()
		testenv.Check(t, err)
		defer tail.Close()
		synctest.Wait()
		r.kernelHits.Add(10)
		time.Sleep(550 * time.Millisecond) // past a collection
		for range 7 {
			r.reportHit("10.0.0.1", "a.example")
		}
		time.Sleep(3 * time.Second)
		if lost := r.Live().Unreported; lost != 3 {
			t.Errorf("%d hits count as unreported, want 3", lost)
		}
		entries, err := tail.Next(context.Background())
		if err != nil || len(entries) != 7 || entries[0].Tag != "XDP" || entries[0].Result != "NOERROR" {
			t.Errorf("got %v, %v", entries, err)
		}
	})
}

func TestFloodKeepsTheHeavyAndAdmitsTheSteady(t *testing.T) {
	var names table[wire.Name]
	count := func(name string, n uint64) { names.row(wire.MustName(name)).Queries += n }
	for i := range 400 {
		count(fmt.Sprint("old", i), 50)
	}
	for i := range 50_000 {
		count(fmt.Sprint("random", i), 1)
		if i%500 == 0 {
			count("newcomer", 1)
		}
		if len(names.rows) > MaxRows {
			t.Fatalf("%d rows", len(names.rows))
		}
	}
	top := summary(names.list().top(402))
	if top[0] != "newcomer. 100" || top[400] != "old99. 50" {
		t.Errorf("the top is %q ... %q", top[:2], top[399:])
	}
}

func TestSeries(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for second := range 15 * 60 {
			r.Answered(event("10.0.0.1", "a.example", querylog.Upstream, wire.NoError))
			r.kernelHits.Add(3)
			r.limited.Add(2)
			if second%7 == 0 {
				r.Live() // a scrape moves nothing to another point
			}
			time.Sleep(time.Second)
		}
		for span, want := range map[time.Duration]struct{ step, points int }{time.Minute: {1, 60}, 10 * time.Minute: {1, 600}, time.Hour: {60, 15}} {
			series := r.Series(span)
			if series.StepSeconds != want.step || len(series.Points) != want.points {
				t.Errorf("%v has %d points of %d s, want %+v", span, len(series.Points), series.StepSeconds, want)
			}
			for _, p := range series.Points {
				if n := uint64(want.step); p != (control.Point{Time: p.Time, Kernel: 3 * n, Upstream: n, Dropped: 2 * n, P50: 17.5, P90: 23.5, P99: p.P99}) {
					t.Fatalf("%v has the point %+v", span, p)
				}
			}
		}
	})
}

func TestTimelineIsBoundedAndStaysInOrder(t *testing.T) {
	day, at := newAggregates().coarse, time.Now()
	for range 25 * 60 {
		at = at.Add(time.Minute)
		day.add(&control.Counts{}, &Histogram{}, at)
	}
	if len(day.points) != 24*60 {
		t.Errorf("%d points are kept", len(day.points))
	}
	day.add(&control.Counts{}, &Histogram{}, at.Add(-time.Hour))
	if len(day.points) != 23*60 {
		t.Errorf("%d points are kept after the clock went back an hour", len(day.points))
	}
}

func BenchmarkHit(b *testing.B) {
	r, e := newRecorder(), event("10.0.0.1", "www.example.com", querylog.Cache, wire.NoError)
	r.hitSampler.setInterval(256) // as for 400,000 a second
	for b.Loop() {
		r.hit(e)
	}
}

func BenchmarkMiss(b *testing.B) {
	r := newRecorder()
	r.missSampler.setInterval(16) // as for 25,000 a second
	events := make([]*querylog.Event, 1<<15)
	for i := range events {
		events[i] = event("10.0.0.1", fmt.Sprintf("www.name%d.com", i), querylog.Upstream, wire.NoError)
	}
	for i := 0; b.Loop(); i++ {
		r.Answered(events[i%len(events)])
	}
}
