// Package cache holds what the daemon has learnt, within one bound in bytes:
// steps (the RRsets or the denial that answer one name), delegations and recent
// failures, and above them the packed answers that replies are copied from.
//
// A packed answer expires with the first of its steps, and the KernelCache holds
// copies of packed answers. A Change reaches all three levels before Apply returns,
// and an Epoch keeps out what it concerns of whatever was being resolved meanwhile.
// All methods are safe for concurrent use.
package cache

import (
	"container/list"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A KernelCache keeps copies of packed answers, in the kernel.
type KernelCache interface {
	// Offer copies what it wants to keep. It is called under a lock and must be quick.
	Offer(key wire.Key, answer *wire.Answer)
	// OfferNew is Offer for an answer that has been asked for only once.
	OfferNew(key wire.Key, answer *wire.Answer)
	// Delete drops the copy of one answer. It is called under a lock and must be quick.
	Delete(key wire.Key)
	// Remove drops the copies that match. Of an answer it shows the records and their number.
	Remove(match func(wire.Key, *wire.Answer) bool)
}

// A Journal keeps encoded entries for the next start; see Restore.
type Journal interface {
	// Append copies the entry. It is called under a lock and must be quick.
	Append(name wire.Name, encoded []byte)
}

const shardCount = 16

// Cache is the daemon's cache, as it is seen by the resolver of one view. Only its
// steps are filed by that view: the keys of packed answers name their own.
type Cache struct {
	*contents
	view wire.View
}

// In returns the same cache with a place of its own for steps.
func (c *Cache) In(view wire.View) *Cache { return &Cache{c.contents, view} }

type contents struct {
	seed    maphash.Seed
	shards  [shardCount]shard
	subnets [shardCount]subnetShard

	epoch    atomic.Pointer[Epoch]
	applying sync.Mutex
	changed  atomic.Bool

	kernel       atomic.Pointer[KernelCache]
	adoptedUntil atomic.Int64
	journal      atomic.Pointer[Journal]
	hasWildcards atomic.Bool
}

// New returns an empty cache of at most size bytes.
func New(size int) *Cache {
	c := &Cache{contents: &contents{seed: maphash.MakeSeed()}}
	c.epoch.Store(new(Epoch))
	for i := range c.shards {
		c.shards[i].seed, c.shards[i].kernel = c.seed, &c.kernel
		c.shards[i].clear()
		c.subnets[i].names = map[wire.Name]*list.Element{}
	}
	c.Resize(size)
	return c
}

// Resize changes the bound, and evicts down to it.
func (c *Cache) Resize(size int) {
	c.eachShard(func(s *shard) {
		if budget := size / shardCount; budget != s.budget {
			s.budget, s.ghostQueue = budget, nil
			s.evict()
		}
	})
	c.eachSubnetShard(func(s *subnetShard) {
		s.budget = max(size/subnetShare/shardCount, minSubnetBudget)
		s.evict()
	})
}

// SetJournal starts to record what is stored from now on.
func (c *Cache) SetJournal(j Journal) { c.journal.Store(&j) }

// Usage is how full the cache is.
type Usage struct{ Entries, Bytes int }

// Usage counts the entries of all kinds, and the bytes that they take.
func (c *Cache) Usage() (u Usage) {
	c.eachShard(func(s *shard) {
		u.Entries += s.index.len
		u.Bytes += s.size()
	})
	c.eachSubnetShard(func(s *subnetShard) { u.Entries, u.Bytes = u.Entries+s.steps, u.Bytes+s.bytes })
	return u
}

// lock returns the shard of key, locked.
func (c *Cache) lock(key wire.Key) (*shard, uint64) {
	hash := hashKey(c.seed, key)
	s := &c.shards[hash%shardCount]
	s.Lock()
	return s, hash
}

func (c *Cache) eachShard(visit func(*shard)) {
	for i := range c.shards {
		c.shards[i].locked(visit)
	}
}

func (s *shard) locked(visit func(*shard)) {
	s.Lock()
	defer s.Unlock()
	visit(s)
}

// kindOf is for the keys that are not those of packed answers.
func kindOf(key wire.Key) Kind { return Kind(key.Tag()) }

// buffers holds the space in which entries are encoded.
var buffers = sync.Pool{New: func() any { return new([]byte) }}
