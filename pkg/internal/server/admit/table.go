package admit

import (
	"math/bits"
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

// A table finds slots by tag, with linear probing. It is never more than half
// full, and nothing is deleted from it, so readers need no lock: to grow or to
// forget clients, its one writer makes a new table.
type table struct {
	slots []slot
	used  atomic.Int64
}

const minTableSlots = 256

// newTable has room for more than the given number of clients.
func newTable(clients int) *table {
	return &table{slots: make([]slot, max(minTableSlots, 2<<bits.Len(uint(clients))))}
}

func (t *table) len() int      { return int(t.used.Load()) }
func (t *table) crowded() bool { return t.len() >= len(t.slots)/2 }

// find returns the slot of tag, or the free one where it belongs.
func (t *table) find(tag uint64) (s *slot, found bool) {
	for i := tag; ; i++ {
		s = &t.slots[i&uint64(len(t.slots)-1)]
		if have := s.tag.Load(); have == tag || have == 0 {
			return s, have == tag
		}
	}
}

// insert adds a tag that is not in the table, with a full bucket.
func (t *table) insert(tag uint64) *slot {
	s, _ := t.find(tag)
	s.tag.Store(tag)
	t.used.Add(1)
	return s
}

// rebuilt copies the slots worth keeping. A token taken from the old table in
// the meantime is not charged to its client, which beats making every query wait.
func (t *table) rebuilt(keep func(*slot) bool) *table {
	var kept []*slot
	for i := range t.slots {
		if s := &t.slots[i]; s.tag.Load() != 0 && keep(s) {
			kept = append(kept, s)
		}
	}
	next := newTable(len(kept))
	for _, old := range kept {
		s := next.insert(old.tag.Load())
		s.fullAt.Store(old.fullAt.Load())
		s.refusals.Store(old.refusals.Load())
	}
	return next
}
