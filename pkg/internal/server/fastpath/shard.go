package fastpath

import (
	"bytes"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	offsetBits = bpfLayoutOFFSET_BITS
	offsetMask = 1<<offsetBits - 1

	// ghostSetsPerSlot lets a name be remembered until its second offer even when
	// most offers are of names that never come again.
	ghostSetsPerSlot = 3

	minNewBurst = 1024 // so that a small store has no limit on new answers
)

// A ghostSet holds 16-bit tags of keys that were turned away, newest first.
// With room for one only, two names asked in turn would keep each other out.
type ghostSet [4]uint16

// A shard is the part of a store under one lock.
//
// When it is full, two rules keep the popular answers in. A name enters only on
// its second offer, so names that are asked once evict nothing. And the victim
// is picked by a clock hand that passes over the slots with recent hits.
type shard struct {
	store *store
	index int

	mu     sync.Mutex
	closed bool
	pools  [len(sizeClasses{})]pool
	ghosts []ghostSet
	staged slotContent

	slots     int
	recentNew int // new answers taken, less an allowance for each second since
	newAt     wire.Time
}

// A pool is a shard's slots of one class.
type pool struct {
	sizeClass
	first int          // the number of its first slot in the class
	used  int          // the slots from this one on were never taken
	freed []slotOffset // taken again first, to keep the slots in use close together
	hand  int
}

func (p *pool) at(i int) slotOffset { return p.offset(p.first + i) }

func (p *pool) holds(at slotOffset) bool { return p.at(0) <= at && at <= p.at(p.perShard-1) }

func (p *pool) full() bool { return p.used == p.perShard && len(p.freed) == 0 }

// take returns a free slot of a pool that is not full.
func (p *pool) take() slotOffset {
	if last := len(p.freed) - 1; last >= 0 {
		at := p.freed[last]
		p.freed = p.freed[:last]
		return at
	}
	p.used++
	return p.at(p.used - 1)
}

func (sh *shard) init(s *store, sizes sizeClasses, index int) {
	sh.store, sh.index = s, index
	sh.setMask(uint32(len(s.shards) - 1))
	for i, c := range sizes {
		sh.pools[i] = pool{sizeClass: c, first: index * c.perShard, freed: make([]slotOffset, 0, c.perShard)}
		sh.slots += c.perShard
	}
	sh.ghosts = make([]ghostSet, sh.slots*ghostSetsPerSlot)
}

// poolOf returns the pool of the class that an offset lies in.
func (sh *shard) poolOf(at slotOffset) *pool {
	i := len(sh.pools) - 1
	for int(at)/pageLines < sh.pools[i].firstPage {
		i--
	}
	return &sh.pools[i]
}

func (sh *shard) poolFor(c *slotContent) *pool {
	i := 0
	for headerSize+len(c.data) > sh.pools[i].lines*lineLen {
		i++
	}
	return &sh.pools[i]
}

func (sh *shard) len() (entries int) {
	for i := range sh.pools {
		entries += sh.pools[i].used - len(sh.pools[i].freed)
	}
	return entries
}

func (sh *shard) offer(key wire.Key, hash uint64, a *wire.Answer, isNew bool) {
	at, held := sh.find(key, hash)
	if held && superseded(a, sh.store.slot(at)) || !held && isNew && !sh.admitsNew(a.StoredAt) {
		return
	}
	if name, _ := key.Split(); !servable(name, a) {
		if held {
			sh.release(at)
		}
		return
	}
	c := &sh.staged
	c.fill(key, hash, a)
	p := sh.poolFor(c)
	switch {
	case !held:
		if !p.full() || sh.offeredBefore(hash) {
			sh.insert(p, hash)
		}
	case sh.poolOf(at) != p:
		sh.release(at)
		sh.insert(p, hash)
	case !c.equals(sh.store.slot(at)):
		c.writeTo(sh.store.slot(at))
	}
}

// admitsNew lets new answers take an eighth of the slots at once, and a 64th each
// second. More are mostly one-off names, which would spread the popular ones over
// more memory than the CPU's caches hold. Each still enters when it is asked again.
func (sh *shard) admitsNew(now wire.Time) bool {
	const burstShare, secondShare = 8, 64
	if now != sh.newAt {
		seconds := int(min(max(now-sh.newAt, 0), secondShare))
		sh.recentNew, sh.newAt = max(sh.recentNew-seconds*(sh.slots/secondShare+1), 0), now
	}
	if sh.recentNew > max(sh.slots/burstShare, minNewBurst) {
		return false
	}
	sh.recentNew++
	return true
}

// superseded reports whether a newer answer reached the slot while this one was
// on its way. One from the future is not newer: the clock was set back.
func superseded(a *wire.Answer, s *slot) bool {
	return seconds(a.StoredAt) < s.StoredAt && a.StoredAt != 0 && s.StoredAt <= seconds(wire.Now())
}

func wayOf(hash uint64, at slotOffset) uint32 {
	return uint32(hash)&^offsetMask | 1<<offsetBits | uint32(at)
}

func (sh *shard) find(key wire.Key, hash uint64) (slotOffset, bool) {
	name, question := key.Split()
	for _, way := range &sh.store.setOf(hash).Ways {
		at := slotOffset(way & offsetMask)
		if way != wayOf(hash, at) {
			continue
		}
		if s := sh.store.slot(at); s.Question == question && bytes.Equal(s.data[:len(name)], name) {
			return at, true
		}
	}
	return 0, false
}

// offeredBefore also remembers this offer.
func (sh *shard) offeredBefore(hash uint64) bool {
	ghosts, tag := sh.ghosts[hashBelow(hash<<32, len(sh.ghosts))][:], uint16(hash>>32)|1
	if slices.Contains(ghosts, tag) {
		return true
	}
	copy(ghosts[1:], ghosts)
	ghosts[0] = tag
	return false
}

// insert stores the staged content, and evicts what it must.
func (sh *shard) insert(p *pool, hash uint64) {
	set := sh.setFor(hash)
	if !slices.Contains(set.Ways[:], 0) {
		sh.release(sh.leastUsed(set))
	}
	if p.full() {
		sh.release(sh.pickVictim(p))
	}
	at := p.take()
	s := sh.store.slot(at)
	s.Uses = 0
	sh.staged.writeTo(s)
	atomic.StoreUint32(&set.Ways[slices.Index(set.Ways[:], 0)], wayOf(hash, at))
}

func (sh *shard) leastUsed(set *bpfSet) (least slotOffset) {
	fewest := math.MaxInt
	for _, way := range &set.Ways {
		at := slotOffset(way & offsetMask)
		if uses := int(sh.store.slot(at).Uses); uses < fewest {
			least, fewest = at, uses
		}
	}
	return least
}

// maxHandMoves bounds a search during which hits restore what the hand takes.
const maxHandMoves = 256

func (sh *shard) pickVictim(p *pool) slotOffset {
	for moves := 0; ; moves++ {
		at := p.at(p.hand)
		p.hand = (p.hand + 1) % p.perShard
		s := sh.store.slot(at)
		if s.Uses == 0 || moves == maxHandMoves {
			return at
		}
		s.Uses--
	}
}

func (sh *shard) release(at slotOffset) {
	s, hash := sh.store.slot(at), sh.hashAt(at)
	ways := sh.store.setOf(hash).Ways[:]
	atomic.StoreUint32(&ways[slices.Index(ways, wayOf(hash, at))], 0)
	s.edit(func() { s.Expires = 0 })
	p := sh.poolOf(at)
	p.freed = append(p.freed, at)
}

func (sh *shard) releaseIf(match func(*slot) bool) {
	for i := range sh.pools {
		p := &sh.pools[i]
		for n := range p.used {
			if s := sh.store.slot(p.at(n)); !s.free() && match(s) {
				sh.release(p.at(n))
			}
		}
	}
}
