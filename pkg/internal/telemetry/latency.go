package telemetry

import (
	"slices"
	"time"
)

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
