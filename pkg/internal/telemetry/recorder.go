// Package telemetry counts what the resolver does, and passes its replies to the
// query log.
//
// Totals come from counters and are exact. Rows for clients, zones, upstreams and
// names come from weighted samples: of every query while traffic is light or a
// log is on, else of a few thousand a second. Nothing here makes an answer wait
// for a disk or a reader. All methods are safe for concurrent use.
package telemetry

import (
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Options configures a Recorder.
type Options struct {
	Logger *slog.Logger
	// Peek shows the packed answer under a key, if there is one, since the kernel's
	// reports don't carry it. It may be nil.
	Peek func(key wire.Key, visit func(*wire.Answer))
}

// A Recorder is told of each query.
type Recorder struct {
	// Hits are counted on several cache lines, so that cores seldom meet on one.
	hits [16]struct {
		by [results]atomic.Uint64
		_  [64 - 8*results]byte
	}
	hitSampler, missSampler sampler

	// These hold what came since the last collection.
	answered                       [querylog.Local + 1][results]atomic.Uint64
	latency                        [len(LatencyBounds) + 1]atomic.Uint64
	latencySum                     atomic.Int64
	dropped, micros, kernelReports atomic.Uint64

	// Log writes the query log and dnstap, and takes subscriptions.
	Log *querylog.Hub

	opts     Options
	adaptNow async.Signal // an interval no longer suits the load or the logs
	zones    atomic.Pointer[map[wire.Name]struct{}]
	identify atomic.Pointer[Identify]
	tables   tables

	mu sync.Mutex // never taken by an answer; before that of tables
	aggregates
}

// New returns a Recorder. Its statistics move on only while Run runs, or when they are read.
func New(opts Options) *Recorder {
	r := &Recorder{opts: opts, adaptNow: async.NewSignal(), aggregates: newAggregates()}
	r.Log = querylog.NewHub(opts.Logger, r.logChanged)
	r.tables.liveViews = map[string]control.Counts{}
	r.SetZones(nil)
	r.SetIdentify(func(wire.Client) (view, name string) { return "", "" })
	return r
}

// SetZones names the zones that get rows of their own. Any other name counts
// under the domain that it is registered in.
func (r *Recorder) SetZones(zones map[wire.Name]struct{}) { r.zones.Store(&zones) }

// Hit counts a reply from the packed cache, and allocates nothing. If it returns
// a weight above 0, the caller is to pass that to SampleHit.
func (r *Recorder) Hit(reply []byte) (weight uint32) {
	stripe := &r.hits[int(reply[1])%len(r.hits)] // by the query's ID
	stripe.by[resultOf(querylog.Summarise(reply))].Add(1)
	return r.hitSampler.draw()
}

// Hits returns how often Hit was called.
func (r *Recorder) Hits() (sum uint64) {
	for _, n := range r.hitsByResult() {
		sum += n
	}
	return sum
}

func (r *Recorder) hitsByResult() (sums [results]uint64) {
	for i := range r.hits {
		for result := range sums {
			sums[result] += r.hits[i].by[result].Load()
		}
	}
	return sums
}

// SampleHit takes the details of a hit that Hit has picked.
func (r *Recorder) SampleHit(e *querylog.Event, weight uint32) { r.sample(&r.hitSampler, e, weight) }

// Answered counts a reply that was not a hit.
func (r *Recorder) Answered(e *querylog.Event) {
	r.answered[e.Source][resultOf(querylog.Summarise(e.Reply))].Add(1)
	if e.Elapsed > 0 {
		r.latency[bucketOf(e.Elapsed)].Add(1)
		r.latencySum.Add(int64(e.Elapsed))
	}
	if e.Source == querylog.Upstream {
		r.micros.Add(uint64(e.Elapsed.Microseconds()))
	}
	if weight := r.missSampler.draw(); weight > 0 {
		r.sample(&r.missSampler, e, weight)
	}
}

// Dropped counts a query that was admitted and got no reply.
func (r *Recorder) Dropped() { r.dropped.Add(1) }

// KernelHit takes a hit that the kernel reported at the interval given to
// OnInterval. The total of such hits comes from a SnapshotSource.
func (r *Recorder) KernelHit(client netip.AddrPort, key wire.Key, rcode wire.Rcode) {
	r.kernelReports.Add(1)
	client = netip.AddrPortFrom(client.Addr().Unmap(), client.Port())
	event := querylog.Event{Client: wire.Client{Addr: client, Transport: wire.UDP}, Source: querylog.Kernel}
	var q wire.Query
	q.Parse(wire.AppendQuery(nil, 0, wire.RD, wire.NewQuestion(key.Name(), key.Type()), wire.MinUDPSize))
	if q.DO = key.DO(); key.CD() {
		q.Flags |= wire.CD
	}
	rebuild := func(answer *wire.Answer) {
		event.Route, event.Reply = answer.Route, answer.AppendReply(nil, &q, wire.Now(), wire.MaxMessageLen, wire.MinUDPSize)
	}
	if r.opts.Peek != nil {
		r.opts.Peek(key, rebuild)
	}
	if event.Reply == nil { // the kernel has outlasted our copy
		rebuild(&wire.Answer{Rcode: rcode, Flags: wire.TC})
	}
	r.sample(&r.hitSampler, &event, r.tables.kernelWeight(r.hitSampler.interval()))
}

func (r *Recorder) sample(from *sampler, e *querylog.Event, weight uint32) {
	e.View, e.ClientName = (*r.identify.Load())(e.Client)
	r.Log.Publish(e)
	r.tables.add(e, uint64(weight), *r.zones.Load())
	if from.taken.Add(1) == samplesPerSecond && !r.Log.Active() {
		r.adaptNow.Wake()
	}
}

// logChanged calls no SnapshotSource, whose locks the caller of a reload may hold.
func (r *Recorder) logChanged() {
	if r.Log.Active() {
		r.hitSampler.setInterval(1)
		r.missSampler.setInterval(1)
	}
	r.adaptNow.Wake()
}

// OnInterval calls set now, and whenever the share of hits that the kernel is to
// report changes: one in every so many. Later calls come from Run. set may not
// call the Recorder.
func (r *Recorder) OnInterval(set func(every uint32)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.onInterval = set
	set(r.kernelInterval)
}

// AddSource adds a SnapshotSource, which fills in part of each Snapshot.
func (r *Recorder) AddSource(source SnapshotSource) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sources = append(r.sources, source)
}

// SetRetention sets how long statistics outlast their last query.
func (r *Recorder) SetRetention(retention time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retention = retention
	r.purge(time.Now())
}
