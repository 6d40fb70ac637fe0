package cache

import (
	"bytes"
	"hash/maphash"
	"iter"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A shard is a map of bytes, bounded in size. Entries lie back to back in
// segments and the index holds no pointer, so the garbage collector has almost
// nothing to scan. Callers hold the lock.
type shard struct {
	sync.Mutex
	seed   maphash.Seed
	kernel *atomic.Pointer[KernelCache]
	budget int
	index  index

	segments   [][]byte                // by number; nil while unused
	filters    map[uint32]*localFilter // of the segments that have one
	unused     []uint32
	queues     [2]queue
	ghostQueue []uint16

	// versions count the writes to each of so many groups of keys; see Decoded.
	versions [256]atomic.Uint32

	scratch wire.Answer // lets a hit hand an Answer to the kernel cache without allocating
}

// indexCost is the most that the index spends on an entry.
const indexCost = 26

// An entry is a header, a key and a value.
type entry []byte

const (
	entryKeyLenAt = 4 // after the size of the whole
	entryUsesAt   = 6
	entryQueueAt  = 7
	entryHeadLen  = 8

	maxUses = 3
	dead    = 0xFF // in place of the queue
)

func entryAt(segment []byte, offset int) entry {
	end := offset + int(le.Uint32(segment[offset:]))
	return segment[offset:end:end]
}

func (e entry) keyEnd() int   { return entryHeadLen + int(le.Uint16(e[entryKeyLenAt:])) }
func (e entry) key() wire.Key { return wire.Key(e[entryHeadLen:e.keyEnd()]) }
func (e entry) value() []byte { return e[e.keyEnd():] }

// touch counts a use, and reports whether it is the first since eviction last passed by.
func (e entry) touch() (first bool) {
	e[entryUsesAt] = min(e[entryUsesAt]+1, maxUses)
	return e[entryUsesAt] == 1
}

// find returns the entry of key, or nil. It is valid until the next change.
func (s *shard) find(hash uint64, key wire.Key) entry {
	e, _ := s.findSlot(hash, key)
	return e
}

func (s *shard) findSlot(hash uint64, key wire.Key) (entry, int) {
	for slot, at := range s.index.candidates(hash) {
		if e := entryAt(s.segments[at.segment()], at.offset()); bytes.Equal(e.key(), key) {
			return e, slot
		}
	}
	return nil, 0
}

// put stores a value, which inherits the popularity of the one that it replaces.
func (s *shard) put(hash uint64, key wire.Key, value []byte) {
	s.versionOf(hash).Add(1)
	size, queue, uses := entryHeadLen+len(key)+len(value), byte(smallQueue), byte(0)
	if old, slot := s.findSlot(hash, key); old != nil {
		if len(old) == size {
			copy(old.value(), value)
			s.indexLocal(old, uint32(s.index.at(slot).segment()))
			return
		}
		queue, uses = old[entryQueueAt], old[entryUsesAt]
		s.remove(old)
	} else if s.hasRoom() || s.wasEvicted(hash) {
		queue = mainQueue
	}
	if size > s.budget/2 {
		return
	}
	e, segment := s.allocate(hash, queue, size)
	le.PutUint32(e, uint32(size))
	le.PutUint16(e[entryKeyLenAt:], uint16(len(key)))
	e[entryUsesAt], e[entryQueueAt] = uses, queue
	copy(e[entryHeadLen+copy(e[entryHeadLen:], key):], value)
	s.indexLocal(e, segment)
	s.evict()
}

func (s *shard) versionOf(hash uint64) *atomic.Uint32 { return &s.versions[byte(hash>>8)] }

// remove returns the hash that the entry had.
func (s *shard) remove(e entry) uint64 {
	hash := hashKey(s.seed, e.key())
	_, slot := s.findSlot(hash, e.key())
	s.index.remove(slot)
	e[entryQueueAt] = dead
	return hash
}

// all yields the live entries. They may be removed on the way.
func (s *shard) all(yield func(entry) bool) {
	for _, segment := range s.segments {
		for e := range liveIn(segment) {
			if !yield(e) {
				return
			}
		}
	}
}

func liveIn(segment []byte) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for offset := 0; offset < len(segment); {
			e := entryAt(segment, offset)
			if offset += len(e); e[entryQueueAt] != dead && !yield(e) {
				return
			}
		}
	}
}

func (s *shard) size() int {
	return s.queues[smallQueue].bytes + s.queues[mainQueue].bytes + s.index.len*indexCost + len(s.ghostQueue)*2 + len(s.filters)*len(localFilter{})*8
}

func (s *shard) clear() {
	s.index, s.segments, s.unused, s.queues, s.ghostQueue = index{slots: make([]uint64, 8)}, nil, nil, [2]queue{}, nil
	s.filters = map[uint32]*localFilter{}
}
