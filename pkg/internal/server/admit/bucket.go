package admit

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// A moment is the time since a limiter was made.
type moment = time.Duration

// A bucket stores when it will be full again, not a count of tokens: refilling
// needs no division, and one compare-and-swap takes a token.
type bucket struct {
	fullAt atomic.Int64
}

// take spends one token, which takes cost to earn, of a bucket that holds depth.
func (b *bucket) take(now moment, cost, depth time.Duration) bool {
	for {
		fullAt := b.fullAt.Load()
		next := max(moment(fullAt), now) + cost
		if next-now > depth {
			return false
		}
		if b.fullAt.CompareAndSwap(fullAt, int64(next)) {
			return true
		}
	}
}

// An offence is the record of a client that is over its rate.
type offence struct {
	client netip.Prefix
	drops  atomic.Uint64
	last   atomic.Int64
}

// offenceMemory gives an operator the time to ask who was limited.
const offenceMemory = 15 * time.Second

// recent may be asked of a nil offence.
func (o *offence) recent(now moment) bool {
	return o != nil && now-moment(o.last.Load()) < offenceMemory
}

// A slot holds one client's bucket.
type slot struct {
	tag atomic.Uint64 // 0 while the slot is free
	bucket
	offence atomic.Pointer[offence]
}

// offend records a limited query and returns how many there have been.
func (s *slot) offend(client netip.Prefix, now moment) uint64 {
	o := s.offence.Load()
	if !o.recent(now) {
		fresh := &offence{client: client}
		fresh.last.Store(int64(now))
		s.offence.CompareAndSwap(o, fresh)
		o = s.offence.Load()
	}
	o.last.Store(int64(now))
	return o.drops.Add(1)
}
