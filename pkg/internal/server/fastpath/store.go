package fastpath

import (
	"crypto/rand"
	"encoding/binary"
	"math/bits"
	"unsafe"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	pageLines = int(bpfLayoutPAGE_LINES)

	// With 6 answers to a set of 16 ways, one in 20,000 finds its set full. Past
	// that, a shard doubles the sets that it uses.
	answersPerSet = 6

	// A small store has one shard, as chance would fill several unevenly.
	maxShards       = int(bpfLayoutMAX_SHARDS)
	answersPerShard = 8192
)

// A sizeClass is a size of slot. The first holds most unsigned answers and
// denials, the second signed answers, the third the longest reply.
type sizeClass struct {
	lines     int // the size of a slot
	perShard  int // the number of slots
	firstPage int
}

type sizeClasses [3]sizeClass

// A slotOffset is where a slot starts, counted in cache lines.
type slotOffset uint32

// offset returns where the nth slot of the class is. The last of a page ends in its spare bytes.
func (c sizeClass) offset(n int) slotOffset {
	perPage := (pageLines + c.lines - 1) / c.lines
	return slotOffset((c.firstPage+n/perPage)*pageLines + n%perPage*c.lines)
}

// A storeLayout gives the sizes of a store.
type storeLayout struct {
	classes             sizeClasses
	shards, sets, pages int
}

func layoutFor(entries int) storeLayout {
	// Shards and sets come in powers of two, since bits of the hash pick them.
	layout := storeLayout{shards: min(1<<bits.Len(uint(entries/answersPerShard/2)), maxShards), sets: 1 << bits.Len(uint(entries/answersPerSet))}
	all := entries / layout.shards
	medium, large := max(all/8, 1), max(all/32, 1)
	layout.classes = sizeClasses{{lines: 3, perShard: max(all-medium-large, 1)}, {lines: 8, perShard: medium}, {lines: 23, perShard: large}}
	for i := range layout.classes {
		c := &layout.classes[i]
		c.firstPage = layout.pages
		layout.pages = int(c.offset(c.perShard*layout.shards-1))/pageLines + 1
	}
	return layout
}

// A store is the daemon's side of the kernel's cache: an index of sets, whose
// ways point to slots. Each set and each slot belongs to one shard.
type store struct {
	secret secret
	sets   []bpfSet
	masks  []uint32
	pages  []bpfPage
	shards []shard
}

func newStore(layout storeLayout, k *kernel) *store {
	s := &store{sets: k.sets, masks: k.state.SetMasks[:], pages: k.pages, shards: make([]shard, layout.shards)}
	for i := range s.secret {
		var random [8]byte
		_, _ = rand.Read(random[:]) // never fails
		s.secret[i] = binary.LittleEndian.Uint64(random[:])
	}
	k.state.Secret = s.secret
	for i := range s.shards {
		s.shards[i].init(s, layout.classes, i)
	}
	return s
}

func (s *store) slot(at slotOffset) *slot {
	return (*slot)(unsafe.Pointer(&s.pages[int(at)/pageLines].Bytes[int(at)%pageLines*lineLen]))
}

func (s *store) setOf(hash uint64) *bpfSet {
	return &s.sets[uint32(hash>>32)&s.masks[s.shardOf(hash)]]
}

func (s *store) shardOf(hash uint64) int { return int(hash>>32) & (len(s.shards) - 1) }

// locked runs use on a shard, unless the store is closed and its memory gone.
func (s *store) locked(index int, use func(*shard)) {
	sh := &s.shards[index]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if !sh.closed {
		use(sh)
	}
}

func (s *store) offer(key wire.Key, a *wire.Answer, isNew bool) {
	hash := s.secret.hash(key)
	s.locked(s.shardOf(hash), func(sh *shard) { sh.offer(key, hash, a, isNew) })
}

func (s *store) delete(key wire.Key) {
	hash := s.secret.hash(key)
	s.locked(s.shardOf(hash), func(sh *shard) {
		if at, held := sh.find(key, hash); held {
			sh.release(at)
		}
	})
}

func (s *store) remove(match func(wire.Key, *wire.Answer) bool) {
	key, answer := make(wire.Key, 0, wire.MaxKeyLen), new(wire.Answer)
	for i := range s.shards {
		s.locked(i, func(sh *shard) {
			sh.releaseIf(func(sl *slot) bool {
				answer.Answers, answer.Records = sl.answers()
				return match == nil || match(sl.appendKey(key), answer)
			})
		})
	}
}

// sweep frees the expired slots of the shard whose turn it is.
func (s *store) sweep(turn int, now wire.Time) {
	s.locked(turn%len(s.shards), func(sh *shard) {
		sh.releaseIf(func(sl *slot) bool { return sl.Expires <= seconds(now) })
	})
}

// keyAt returns the key and rcode of the slot that an event names, or nil if the
// slot has been given to another answer since.
func (s *store) keyAt(at slotOffset, hash uint32) (key wire.Key, rcode wire.Rcode) {
	for i := range s.shards {
		if s.shards[i].poolOf(at).holds(at) {
			s.locked(i, func(*shard) {
				if sl := s.slot(at); !sl.free() && sl.Hash == hash {
					key, rcode = sl.appendKey(nil), wire.Rcode(sl.Flags>>8&0xF)
				}
			})
		}
	}
	return key, rcode
}

func (s *store) len() (entries int) {
	for i := range s.shards {
		s.locked(i, func(sh *shard) { entries += sh.len() })
	}
	return entries
}

func (s *store) close() {
	for i := range s.shards {
		s.locked(i, func(sh *shard) { sh.closed = true })
	}
}
