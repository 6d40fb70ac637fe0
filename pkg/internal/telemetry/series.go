package telemetry

import (
	"slices"
	"time"
)

// A Point counts the queries of one interval, and gives quantiles of the
// time taken by those that were not ready at once. Its JSON names are also stored on disk.
type Point struct {
	Time     time.Time `json:"time"` // the start of the interval
	Kernel   uint64    `json:"kernel"`
	Cache    uint64    `json:"cache"`
	Upstream uint64    `json:"upstream"`
	Local    uint64    `json:"local"`
	Dropped  uint64    `json:"dropped"`
	P50      float64   `json:"p50_ms"`
	P90      float64   `json:"p90_ms"`
	P99      float64   `json:"p99_ms"`
}

// A Series is points in the order of time. The last may still grow, and there
// are none for the time in which the daemon did not run.
type Series struct {
	StepSeconds int     `json:"step_seconds"`
	Points      []Point `json:"points"`
}

// A timeline gathers a Series.
type timeline struct {
	interval, span time.Duration
	points         []Point
	latency        Histogram // of the last point
}

func (t *timeline) add(counts *Counts, latency *Histogram, at time.Time) {
	start := at.Truncate(t.interval).UTC()
	if len(t.points) == 0 || !t.points[len(t.points)-1].Time.Equal(start) {
		t.points = t.points[:t.index(start)] // in case the clock went back
		t.purge(start.Add(t.interval - t.span))
		t.points, t.latency = append(t.points, Point{Time: start}), Histogram{}
	}
	p := &t.points[len(t.points)-1]
	p.Kernel += counts.Kernel
	p.Cache += counts.Cache
	p.Upstream += counts.Upstream
	p.Local += counts.Local
	p.Dropped += counts.Dropped
	if latency.Sum > 0 {
		t.latency.add(latency)
		p.P50, p.P90, p.P99 = t.latency.quantileMillis(0.5), t.latency.quantileMillis(0.9), t.latency.quantileMillis(0.99)
	}
}

// index counts the points before a time.
func (t *timeline) index(at time.Time) int {
	i, _ := slices.BinarySearchFunc(t.points, at, func(p Point, at time.Time) int { return p.Time.Compare(at) })
	return i
}

func (t *timeline) purge(before time.Time) { t.points = t.points[t.index(before):] }

func (t *timeline) series(since time.Time) Series {
	return Series{int(t.interval / time.Second), append([]Point{}, t.points[t.index(since):]...)}
}
