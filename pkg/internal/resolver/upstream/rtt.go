package upstream

import (
	"cmp"
	"time"
)

// An RTT estimates a round-trip time from samples. The zero value has seen none.
type RTT struct {
	Smoothed, Variation time.Duration // as in RFC 6298
	Min                 time.Duration // creeps up, so that it follows a path that has become longer
}

// Add takes in a sample.
func (r *RTT) Add(took time.Duration) {
	r.Min = min(took, cmp.Or(r.Min, took)+max(took-r.Min, 0)/128)
	if r.Smoothed == 0 {
		r.Smoothed, r.Variation = max(took, 1), took/2
		return
	}
	r.Variation += ((r.Smoothed - took).Abs() - r.Variation) / 4
	r.Smoothed += (took - r.Smoothed) / 8
}
