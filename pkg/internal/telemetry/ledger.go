package telemetry

import (
	"context"
	"math"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

// A ledger holds what has been collected from the counters.
type ledger struct {
	probes     []Probe
	onInterval func(every uint32)
	announced  uint32 // the interval that the kernel was given
	retention  time.Duration

	live         Live
	hitsSeen     [results]uint64
	total        Row // with what was restored
	fine, coarse timeline
	unsaved      bool

	// Readers collect at odd moments, so only the ticks of Run add to the timelines.
	unplotted        Counts
	unplottedLatency Histogram

	// Since the samplers were last paced.
	pacedAt                time.Time
	pacedHits, pacedOthers uint64
	pacedKernel            uint64
	watched                bool
	reportsOwed            int64
}

func newLedger() ledger {
	return ledger{
		announced: 1,
		retention: math.MaxInt64,
		fine:      timeline{step: time.Second, span: 10 * time.Minute},
		coarse:    timeline{step: time.Minute, span: 24 * time.Hour},
		pacedAt:   time.Now(),
	}
}

// Run collects the counters each second and adapts the sampling, until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	defer r.plot()
	for {
		// In the middle of each second, so that jitter never gives a point two collections or none.
		next := time.Now().Add(time.Second / 2).Truncate(time.Second).Add(time.Second / 2)
		select {
		case <-ctx.Done():
			r.adapt()
			return
		case <-time.After(time.Until(next)):
			r.adapt()
			r.plot()
		case <-r.unsuited:
			r.adapt()
		}
	}
}

func (r *Recorder) plot() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range []*timeline{&r.fine, &r.coarse} {
		t.note(&r.unplotted, &r.unplottedLatency, time.Now())
	}
	r.unplotted, r.unplottedLatency = Counts{}, Histogram{}
}

// collect moves what has been counted since the last time into the ledger.
func (r *Recorder) collect(now time.Time) {
	var readings Readings
	for _, probe := range r.probes {
		probe(&readings)
	}
	fresh := r.tables.takeEstimates()
	fresh.Kernel = growth(r.live.Kernel.Hits, readings.Kernel.Hits)
	fresh.Queries, fresh.Micros = fresh.Kernel, r.micros.Swap(0)
	fresh.Dropped = r.dropped.Swap(0) + readings.droppedSince(&r.live.Readings)
	hits := r.hitsByResult()
	for result := range results {
		fresh.count(querylog.Cache, result, hits[result]-r.hitsSeen[result])
		r.pacedHits += hits[result] - r.hitsSeen[result]
		for source := range r.answered {
			n := r.answered[source][result].Swap(0)
			fresh.count(querylog.Source(source), result, n)
			r.pacedOthers += n
		}
	}
	latency := Histogram{Sum: time.Duration(r.latencySum.Swap(0))}
	for i := range r.latency {
		latency.Buckets[i] = r.latency[i].Swap(0)
	}
	r.hitsSeen, r.live.Readings = hits, readings
	r.pacedKernel += fresh.Kernel
	r.book(&fresh, &latency, now)
}

func (l *ledger) book(fresh *Counts, latency *Histogram, now time.Time) {
	l.live.Counts.add(fresh)
	l.live.Latency.add(latency)
	if *fresh != (Counts{}) {
		l.total.note(fresh, stamp(now))
		l.unsaved = true
	}
	l.unplotted.add(fresh)
	l.unplottedLatency.add(latency)
}

// adapt sets the samplers' intervals by the load since the last time.
func (r *Recorder) adapt() {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.collect(now)
	r.countLostReports()
	hits, others, was := r.pacedHits+r.pacedKernel, r.pacedOthers, r.announced
	if r.watched = r.Log.Active(); r.watched {
		hits, others = 0, 0
	}
	period := now.Sub(r.pacedAt)
	r.missSampler.setInterval(r.missSampler.intervalFor(others, period))
	every := r.hitSampler.intervalFor(hits, period)
	if every != was {
		r.tables.leaveInterval(was)
	}
	r.hitSampler.setInterval(every)
	if r.announced = every; every != was && r.onInterval != nil {
		r.onInterval(every)
	}
	r.pacedAt, r.pacedHits, r.pacedOthers, r.pacedKernel = now, 0, 0, 0
}

// countLostReports finds the kernel's hits that a log wanted and that never came.
// Each has until the next call to arrive.
func (r *Recorder) countLostReports() {
	arrived := int64(r.kernelReports.Swap(0))
	if !r.watched {
		r.reportsOwed = 0
		return
	}
	if r.reportsOwed -= arrived; r.reportsOwed > 0 && time.Since(r.pacedAt) >= reportDelay {
		r.live.Unreported += uint64(r.reportsOwed)
		r.reportsOwed = 0
	}
	r.reportsOwed += int64(r.pacedKernel)
}

// purge forgets what is older than the retention.
func (r *Recorder) purge(now time.Time) {
	before := stamp(now.Add(-r.retention))
	if r.tables.purge(before) > 0 {
		r.unsaved = true
	}
	if !r.total.LastSeen.IsZero() && r.total.LastSeen.Before(before) {
		r.total, r.unsaved = Row{}, true
	}
	r.coarse.purge(before.Truncate(r.coarse.step))
}
