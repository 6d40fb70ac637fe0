package telemetry

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// samplesPerSecond is the most that a sampler aims to take.
const samplesPerSecond = 2048

// A sampler picks one event in so many at random, so that no rhythm in the
// traffic can fool it.
type sampler struct {
	mask  atomic.Uint32 // the interval, a power of two, less one
	_     [60]byte      // mask is read by every core, and taken is written
	taken atomic.Uint64 // since the interval was last set
}

// draw returns the weight of an event that is picked, else 0.
func (s *sampler) draw() uint32 {
	if mask := s.mask.Load(); mask == 0 || rand.Uint32()&mask == 0 {
		return mask + 1
	}
	return 0
}

func (s *sampler) interval() uint32 { return s.mask.Load() + 1 }

func (s *sampler) setInterval(every uint32) {
	s.mask.Store(every - 1)
	s.taken.Store(0)
}

// intervalFor returns the interval that suits a rate of events.
func (s *sampler) intervalFor(events uint64, period time.Duration) uint32 {
	const maxInterval = 1 << 16
	if events < samplesPerSecond && s.interval() == 1 {
		return 1 // however short the period
	}
	rate := float64(events) / max(period, time.Millisecond).Seconds()
	next := uint32(1) << bits.Len32(uint32(min(rate/samplesPerSecond, maxInterval-1)))
	if next > 1 && next == s.interval()/2 {
		return s.interval() // a rate at a boundary does not make it swing
	}
	return next
}
