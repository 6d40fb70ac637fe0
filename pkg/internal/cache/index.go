package cache

import (
	"hash/maphash"
	"iter"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// hashKey gives the usual entries of one name the same shard and the same home slot
// in its index. A miss looks for five of them and stores two, and so waits for
// memory once. Other types are spread, or one name could make a long run.
func hashKey(seed maphash.Seed, key wire.Key) uint64 {
	name, suffix := key.Split()
	mixed := uint64(suffix) * 0x9E3779B97F4A7C15
	switch key.Type() {
	case AnyType, wire.TypeA, wire.TypeAAAA, wire.TypeNS, wire.TypeHTTPS:
		const homeBits = 22
		mixed = mixed >> homeBits &^ (shardCount - 1)
	}
	return maphash.Bytes(seed, name) ^ mixed
}

// An index finds entries by their hashes, with linear probing. Each slot is the
// top of a hash above a location, or 0.
type index struct {
	slots []uint64 // a power of two
	len   int
}

// A location is the number of a segment plus one, above an offset in it.
type location uint64

const (
	offsetBits   = 15
	locationMask = 1<<36 - 1
)

func locationOf(segment uint32, offset int) location {
	return location(segment+1)<<offsetBits | location(offset)
}

func (p location) segment() int { return int(p>>offsetBits) - 1 }
func (p location) offset() int  { return int(p & (1<<offsetBits - 1)) }

func (x *index) home(hash uint64) int {
	return int(hash &^ locationMask >> 32 * uint64(len(x.slots)) >> 32)
}

func (x *index) at(slot int) location { return location(x.slots[slot] & locationMask) }

func (x *index) next(i int) int { return (i + 1) & (len(x.slots) - 1) }

// candidates yields the slots that may be those of a hash, with their locations.
func (x *index) candidates(hash uint64) iter.Seq2[int, location] {
	return func(yield func(int, location) bool) {
		for i := x.home(hash); x.slots[i] != 0; i = x.next(i) {
			if (x.slots[i]^hash)&^locationMask == 0 && !yield(i, location(x.slots[i]&locationMask)) {
				return
			}
		}
	}
}

func (x *index) add(hash uint64, at location) {
	if x.len++; x.len > len(x.slots)/8*5 {
		old := x.slots
		x.slots = make([]uint64, 2*len(old))
		for _, slot := range old {
			if slot != 0 {
				x.insert(slot)
			}
		}
	}
	x.insert(hash&^locationMask | uint64(at))
}

func (x *index) insert(slot uint64) {
	i := x.home(slot)
	for x.slots[i] != 0 {
		i = x.next(i)
	}
	x.slots[i] = slot
}

// remove empties a slot, and moves up those that had to pass it.
func (x *index) remove(gap int) {
	mask := len(x.slots) - 1
	for i := x.next(gap); x.slots[i] != 0; i = x.next(i) {
		if (i-x.home(x.slots[i]))&mask >= (i-gap)&mask {
			x.slots[gap], gap = x.slots[i], i
		}
	}
	x.slots[gap] = 0
	x.len--
}
