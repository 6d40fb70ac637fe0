package cache

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A shard is a map of bytes, bounded in size. Entries lie back to back in
// segments and the index holds no pointer, so the garbage collector has almost
// nothing to scan. Callers hold the lock.
type shard struct {
	sync.Mutex
	seed   maphash.Seed
	budget int
	index  map[uint64]place

	segments [][]byte // by number; nil while unused
	unused   []uint32
	queues   [2]queue
	ghosts   []uint16

	scratch wire.Answer // lets a hit hand an Answer to the mirror without allocating
}

type place struct{ segment, offset uint32 }

// indexCost is about what the index spends on an entry.
const indexCost = 32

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
	end := offset + int(binary.LittleEndian.Uint32(segment[offset:]))
	return segment[offset:end:end]
}

func (e entry) keyEnd() int   { return entryHeadLen + int(binary.LittleEndian.Uint16(e[entryKeyLenAt:])) }
func (e entry) key() wire.Key { return wire.Key(e[entryHeadLen:e.keyEnd()]) }
func (e entry) value() []byte { return e[e.keyEnd():] }

// touch counts a use, and reports whether it is the first since eviction last passed by.
func (e entry) touch() (first bool) {
	e[entryUsesAt] = min(e[entryUsesAt]+1, maxUses)
	return e[entryUsesAt] == 1
}

func (s *shard) at(p place) entry { return entryAt(s.segments[p.segment], int(p.offset)) }

// find returns the entry of key, or nil. It is valid until the next change.
func (s *shard) find(hash uint64, key wire.Key) entry {
	if p, ok := s.index[hash]; ok {
		if e := s.at(p); bytes.Equal(e.key(), key) {
			return e
		}
	}
	return nil
}

// put stores a value, which inherits the popularity of the one that it replaces.
func (s *shard) put(hash uint64, key wire.Key, value []byte) {
	size, queue, uses := entryHeadLen+len(key)+len(value), byte(probation), byte(0)
	if p, ok := s.index[hash]; ok {
		old := s.at(p)
		if len(old) == size && bytes.Equal(old.key(), key) {
			copy(old.value(), value)
			return
		}
		queue, uses = old[entryQueueAt], old[entryUsesAt]
		s.remove(hash, old)
	} else if s.hasRoom() || s.wasEvicted(hash) {
		queue = proven
	}
	if size > s.budget/2 {
		return
	}
	e := s.allocate(hash, queue, size)
	binary.LittleEndian.PutUint32(e, uint32(size))
	binary.LittleEndian.PutUint16(e[entryKeyLenAt:], uint16(len(key)))
	e[entryUsesAt], e[entryQueueAt] = uses, queue
	copy(e[entryHeadLen+copy(e[entryHeadLen:], key):], value)
	s.evict()
}

func (s *shard) remove(hash uint64, e entry) {
	e[entryQueueAt] = dead
	delete(s.index, hash)
}

// all yields the live entries with their hashes. They may be removed on the way.
func (s *shard) all(yield func(uint64, entry) bool) {
	for hash, p := range s.index {
		if !yield(hash, s.at(p)) {
			return
		}
	}
}

func (s *shard) size() int {
	return s.queues[probation].bytes + s.queues[proven].bytes + len(s.index)*indexCost + len(s.ghosts)*2
}

func (s *shard) clear() {
	s.index, s.segments, s.unused, s.queues, s.ghosts = map[uint64]place{}, nil, nil, [2]queue{}, nil
}
