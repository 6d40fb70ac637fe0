package cache

import (
	"hash/maphash"
	"iter"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// hashKey gives the usual entries of one name the same shard and the same place
// in its index. A miss looks for five of them and stores two, and so waits for
// memory once. Other types are spread, or one name could make a long run.
func hashKey(seed maphash.Seed, key wire.Key) uint64 {
	name, suffix := key.Split()
	mixed := uint64(suffix) * 0x9E3779B97F4A7C15
	switch key.Type() {
	case AnyType, wire.TypeA, wire.TypeAAAA, wire.TypeNS, wire.TypeHTTPS:
		const placeBits = 22
		mixed = mixed >> placeBits &^ (shardCount - 1)
	}
	return maphash.Bytes(seed, name) ^ mixed
}

// An index finds entries by their hashes, with linear probing. Each slot is the
// top of a hash above a place, or 0.
type index struct {
	slots []uint64 // a power of two
	len   int
}

// A place is the number of a segment plus one, above an offset in it.
type place uint64

const (
	offsetBits = 15
	placeMask  = 1<<36 - 1
)

func placeOf(segment uint32, offset int) place { return place(segment+1)<<offsetBits | place(offset) }

func (p place) segment() int { return int(p>>offsetBits) - 1 }
func (p place) offset() int  { return int(p & (1<<offsetBits - 1)) }

func (x *index) home(hash uint64) int {
	return int(hash &^ placeMask >> 32 * uint64(len(x.slots)) >> 32)
}

func (x *index) next(i int) int { return (i + 1) & (len(x.slots) - 1) }

// candidates yields the slots that may be those of a hash, with their places.
func (x *index) candidates(hash uint64) iter.Seq2[int, place] {
	return func(yield func(int, place) bool) {
		for i := x.home(hash); x.slots[i] != 0; i = x.next(i) {
			if (x.slots[i]^hash)&^placeMask == 0 && !yield(i, place(x.slots[i]&placeMask)) {
				return
			}
		}
	}
}

func (x *index) add(hash uint64, at place) {
	if x.len++; x.len > len(x.slots)/8*5 {
		old := x.slots
		x.slots = make([]uint64, 2*len(old))
		for _, slot := range old {
			if slot != 0 {
				x.insert(slot)
			}
		}
	}
	x.insert(hash&^placeMask | uint64(at))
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
