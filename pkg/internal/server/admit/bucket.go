package admit

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// sinceStart is the time since a limiter was made.
type sinceStart = time.Duration

// A bucket stores when it will be full again, not a count of tokens: refilling
// needs no division, and one compare-and-swap takes a token.
type bucket struct {
	fullAt atomic.Int64
}

// take spends one token, which takes cost to earn, of a bucket that holds depth.
func (b *bucket) take(now sinceStart, cost, depth time.Duration) bool {
	for {
		fullAt := b.fullAt.Load()
		next := max(sinceStart(fullAt), now) + cost
		if next-now > depth {
			return false
		}
		if b.fullAt.CompareAndSwap(fullAt, int64(next)) {
			return true
		}
	}
}

// refusals counts the limited queries of a client that is over its rate.
type refusals struct {
	client netip.Prefix
	drops  atomic.Uint64
	last   atomic.Int64
}

// refusalRetention gives an operator the time to ask who was limited.
const refusalRetention = 15 * time.Second

// recent may be asked of nil.
func (r *refusals) recent(now sinceStart) bool {
	return r != nil && now-sinceStart(r.last.Load()) < refusalRetention
}

// A slot holds one client's bucket.
type slot struct {
	tag atomic.Uint64 // 0 while the slot is free
	bucket
	refusals atomic.Pointer[refusals]
}

// countRefusal records a limited query and returns how many there have been.
func (s *slot) countRefusal(client netip.Prefix, now sinceStart) uint64 {
	r := s.refusals.Load()
	if !r.recent(now) {
		fresh := &refusals{client: client}
		fresh.last.Store(int64(now))
		s.refusals.CompareAndSwap(r, fresh)
		r = s.refusals.Load()
	}
	r.last.Store(int64(now))
	return r.drops.Add(1)
}
