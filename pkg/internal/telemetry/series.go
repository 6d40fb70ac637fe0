package telemetry

import (
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

// A timeline gathers a Series.
type timeline struct {
	interval, span time.Duration
	points         []control.Point
	latency        Histogram // of the last point
}

func (t *timeline) add(counts *control.Counts, latency *Histogram, at time.Time) {
	start := at.Truncate(t.interval).UTC()
	if len(t.points) == 0 || !t.points[len(t.points)-1].Time.Equal(start) {
		t.points = t.points[:t.index(start)] // in case the clock went back
		t.purge(start.Add(t.interval - t.span))
		t.points, t.latency = append(t.points, control.Point{Time: start}), Histogram{}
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
	i, _ := slices.BinarySearchFunc(t.points, at, func(p control.Point, at time.Time) int { return p.Time.Compare(at) })
	return i
}

func (t *timeline) purge(before time.Time) { t.points = t.points[t.index(before):] }

func (t *timeline) series(since time.Time) control.Series {
	return control.Series{StepSeconds: int(t.interval / time.Second), Points: append([]control.Point{}, t.points[t.index(since):]...)}
}
