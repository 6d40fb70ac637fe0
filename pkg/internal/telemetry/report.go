package telemetry

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

// Report returns the totals, and up to limit rows of each table; MaxRows gives all.
func (r *Recorder) Report(limit int) control.Stats {
	r.mu.Lock()
	now := time.Now()
	r.collect(now)
	r.purge(now)
	report := control.Stats{Total: r.total}
	r.mu.Unlock()
	r.tables.top(&report, limit)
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
