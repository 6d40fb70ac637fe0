package telemetry

import (
	"context"
	"math"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

// aggregates holds what has been collected from the counters.
type aggregates struct {
	sources        []SnapshotSource
	onInterval     func(every uint32)
	kernelInterval uint32 // the interval that the kernel was given
	retention      time.Duration

	live         Live
	hitsSeen     [results]uint64
	total        control.StatsRow // with what was restored
	fine, coarse timeline
	unsaved      bool

	// Readers collect at odd moments, so only the ticks of Run add to the timelines.
	pending        control.Counts
	pendingLatency Histogram

	// Since the samplers were last adapted.
	adaptedAt                time.Time
	periodHits, periodOthers uint64
	periodKernel             uint64
	logActive                bool
	reportsExpected          int64
}

func newAggregates() aggregates {
	return aggregates{
		kernelInterval: 1,
		retention:      math.MaxInt64,
		fine:           timeline{interval: time.Second, span: 10 * time.Minute},
		coarse:         timeline{interval: time.Minute, span: 24 * time.Hour},
		adaptedAt:      time.Now(),
	}
}

// Run collects the counters each second and adapts the sampling, until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	defer r.extendTimelines()
	for {
		// In the middle of each second, so that jitter never gives a point two collections or none.
		next := time.Now().Add(time.Second / 2).Truncate(time.Second).Add(time.Second / 2)
		select {
		case <-ctx.Done():
			r.adapt()
			return
		case <-time.After(time.Until(next)):
			r.adapt()
			r.extendTimelines()
		case <-r.adaptNow:
			r.adapt()
		}
	}
}

func (r *Recorder) extendTimelines() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range []*timeline{&r.fine, &r.coarse} {
		t.add(&r.pending, &r.pendingLatency, time.Now())
	}
	r.pending, r.pendingLatency = control.Counts{}, Histogram{}
}

// collect moves what has been counted since the last time into the aggregates.
func (r *Recorder) collect(now time.Time) {
	var snapshot Snapshot
	for _, fill := range r.sources {
		fill(&snapshot)
	}
	fresh := r.tables.takeEstimates()
	fresh.Kernel = counterDelta(r.live.Kernel.Hits, snapshot.Kernel.Hits)
	fresh.Queries, fresh.Micros = fresh.Kernel, r.micros.Swap(0)
	fresh.Dropped = r.dropped.Swap(0) + snapshot.droppedSince(&r.live.Snapshot)
	hits := r.hitsByResult()
	for result := range results {
		countQueries(&fresh, querylog.Cache, result, hits[result]-r.hitsSeen[result])
		r.periodHits += hits[result] - r.hitsSeen[result]
		for source := range r.answered {
			n := r.answered[source][result].Swap(0)
			countQueries(&fresh, querylog.Source(source), result, n)
			r.periodOthers += n
		}
	}
	latency := Histogram{Sum: time.Duration(r.latencySum.Swap(0))}
	for i := range r.latency {
		latency.Buckets[i] = r.latency[i].Swap(0)
	}
	r.hitsSeen, r.live.Snapshot = hits, snapshot
	r.periodKernel += fresh.Kernel

	addCounts(&r.live.Counts, &fresh)
	r.live.Latency.add(&latency)
	if fresh != (control.Counts{}) {
		updateRow(&r.total, &fresh, wholeSeconds(now))
		r.unsaved = true
	}
	addCounts(&r.pending, &fresh)
	r.pendingLatency.add(&latency)
}

// adapt sets the samplers' intervals by the load since the last time.
func (r *Recorder) adapt() {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.collect(now)
	r.countLostReports()
	hits, others, was := r.periodHits+r.periodKernel, r.periodOthers, r.kernelInterval
	if r.logActive = r.Log.Active(); r.logActive {
		hits, others = 0, 0
	}
	period := now.Sub(r.adaptedAt)
	r.missSampler.setInterval(r.missSampler.intervalFor(others, period))
	every := r.hitSampler.intervalFor(hits, period)
	if every != was {
		r.tables.retireInterval(was)
	}
	r.hitSampler.setInterval(every)
	if r.kernelInterval = every; every != was && r.onInterval != nil {
		r.onInterval(every)
	}
	r.adaptedAt, r.periodHits, r.periodOthers, r.periodKernel = now, 0, 0, 0
}

// countLostReports finds the kernel's hits that a log wanted and that never came.
// Each has until the next call to arrive.
func (r *Recorder) countLostReports() {
	arrived := int64(r.kernelReports.Swap(0))
	if !r.logActive {
		r.reportsExpected = 0
		return
	}
	if r.reportsExpected -= arrived; r.reportsExpected > 0 && time.Since(r.adaptedAt) >= reportDelay {
		r.live.Unreported += uint64(r.reportsExpected)
		r.reportsExpected = 0
	}
	r.reportsExpected += int64(r.periodKernel)
}

// purge forgets what is older than the retention.
func (r *Recorder) purge(now time.Time) {
	before := wholeSeconds(now.Add(-r.retention))
	if r.tables.purge(before) > 0 {
		r.unsaved = true
	}
	if !r.total.LastSeen.IsZero() && r.total.LastSeen.Before(before) {
		r.total, r.unsaved = control.StatsRow{}, true
	}
	r.coarse.purge(before.Truncate(r.coarse.interval))
}

// Report returns the totals, and up to limit rows of each table; MaxRows gives all.
func (r *Recorder) Report(limit int) control.Stats {
	r.mu.Lock()
	now := time.Now()
	r.collect(now)
	r.purge(now)
	report := control.Stats{Total: r.total}
	r.mu.Unlock()
	r.tables.top(&report, limit)
	r.nameClients(report.Clients)
	return report
}

// Series returns the points of the last span of time: one a second for up to ten
// minutes, else one a minute for up to a day.
func (r *Recorder) Series(span time.Duration) control.Series {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := &r.fine
	if span > t.span {
		t = &r.coarse
	}
	return t.series(time.Now().Add(-span))
}

// Live is what this process has done, and its state now.
type Live struct {
	Snapshot
	Counts     control.Counts
	Latency    Histogram
	Interval   uint32 // one hit in so many is sampled
	LogDropped querylog.Dropped
	Unreported uint64 // kernel hits that came too fast to reach a log
}

// Live reads all counters. Call it before closing a part that a SnapshotSource reads, so
// that the totals have that part's last second.
func (r *Recorder) Live() Live {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.collect(time.Now())
	r.live.Interval, r.live.LogDropped = r.hitSampler.interval(), r.Log.Dropped()
	return r.live
}
