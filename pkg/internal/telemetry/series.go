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

// LatencyBounds are the upper bounds of a Histogram's buckets but the last, which has none.
var LatencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second,
}

// A Histogram holds the times of the answers that were not ready at once.
type Histogram struct {
	Buckets [len(LatencyBounds) + 1]uint64
	Sum     time.Duration
}

func bucketOf(d time.Duration) int {
	i, _ := slices.BinarySearch(LatencyBounds[:], d)
	return i
}

func (h *Histogram) add(other *Histogram) {
	for i, n := range other.Buckets {
		h.Buckets[i] += n
	}
	h.Sum += other.Sum
}

// quantileMillis interpolates within a bucket. It is 0 for an empty histogram.
func (h *Histogram) quantileMillis(q float64) float64 {
	var total uint64
	for _, n := range h.Buckets {
		total += n
	}
	if total == 0 {
		return 0
	}
	rank, at := q*float64(total), time.Duration(0)
	for i, upper := range LatencyBounds {
		n := float64(h.Buckets[i])
		if rank <= n {
			at += time.Duration(float64(upper-at) * rank / n)
			break
		}
		rank, at = rank-n, upper
	}
	return float64(at.Microseconds()) / 1000
}
