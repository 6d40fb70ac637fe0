package block

import (
	"encoding/binary"
	"errors"
	"hash/maphash"
	"math/bits"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A ruleScope says which names a rule matches, given its own.
type ruleScope uint8

const (
	itself ruleScope = 1 << iota
	below
	subtree = itself | below
)

// A rule is what one line says of one name.
type rule struct {
	scope  ruleScope
	action Action
	line   uint32
}

// A table holds rules by name. All but a few of its bytes are free of pointers,
// so the garbage collector passes over them. It is filled by add, closed by
// index, and then only read.
type table struct {
	// The entries lie end to end in chunks, which never move: growing one array
	// would hold the names twice.
	chunks [][]byte
	count  int
	slots  []uint32 // open addressing; an entry's offset plus one
	// filter has two bits set for each name's hash. It spares most misses the slots, whose
	// branches can't be predicted: with views, a new name is looked for in every list.
	filter []uint16
}

// seed is the same for all tables, so that a name is hashed once for all of them.
var seed = maphash.MakeSeed()

// An entry is a line number, a scope, an action, a length and a name in wire form.
const (
	scopeAt   = 4
	actionAt  = 5
	lengthAt  = 6
	nameAt    = 7
	chunkBits = 16
	chunkLen  = 1 << chunkBits
	maxChunks = 1 << 15
)

var errTooManyNames = errors.New("the names take more than 2 GiB")

func (t *table) add(name []byte, r rule) error {
	last := len(t.chunks) - 1
	if last < 0 || len(t.chunks[last])+nameAt+len(name) > chunkLen {
		if last++; last == maxChunks {
			return errTooManyNames
		}
		t.chunks = append(t.chunks, make([]byte, 0, chunkLen))
	}
	chunk := binary.LittleEndian.AppendUint32(t.chunks[last], r.line)
	t.chunks[last] = append(append(chunk, byte(r.scope), byte(r.action), byte(len(name))), name...)
	t.count++
	return nil
}

func (t *table) entry(offset uint32) ([]byte, rule) {
	e := t.chunks[offset>>chunkBits][offset%chunkLen:]
	return e[nameAt : nameAt+int(e[lengthAt])], rule{ruleScope(e[scopeAt]), Action(e[actionAt]), binary.LittleEndian.Uint32(e)}
}

// index makes the table searchable. Of equal rules it counts and keeps the first.
func (t *table) index() {
	t.slots, t.filter, t.count = make([]uint32, 2*t.count+1), make([]uint16, t.count+1), 0
	for i, chunk := range t.chunks {
		for at := 0; at < len(chunk); at += nameAt + int(chunk[at+lengthAt]) {
			t.insert(uint32(i<<chunkBits | at))
		}
	}
}

func (t *table) insert(offset uint32) {
	name, r := t.entry(offset)
	hash := maphash.Bytes(seed, name)
	word, mask := t.filterBits(hash)
	*word |= mask
	slot := t.home(hash)
	for ; t.slots[slot] != 0; slot = t.next(slot) {
		if other, o := t.entry(t.slots[slot] - 1); o.scope == r.scope && o.action == r.action && string(other) == string(name) {
			return
		}
	}
	t.slots[slot] = offset + 1
	t.count++
}

func (t *table) home(hash uint64) int {
	slot, _ := bits.Mul64(hash, uint64(len(t.slots)))
	return int(slot)
}

func (t *table) filterBits(hash uint64) (word *uint16, mask uint16) {
	at, _ := bits.Mul64(hash, uint64(len(t.filter)))
	return &t.filter[at], 1<<(hash%16) | 1<<(hash/16%16)
}

func (t *table) next(slot int) int {
	if slot++; slot == len(t.slots) {
		return 0
	}
	return slot
}

// An ancestor is a name or one above it, with its hash.
type ancestor struct {
	name wire.Name
	hash uint64
}

func appendAncestors(dst []ancestor, name wire.Name) []ancestor {
	for owner := range name.Ancestors() {
		dst = append(dst, ancestor{owner, maphash.String(seed, string(owner))})
	}
	return dst
}

// match calls yield with each rule that matches the first of ancestors, until it
// returns false. The closest come first, then the earliest.
func (t *table) match(ancestors []ancestor, yield func(rule) bool) {
	need := itself
	for _, owner := range ancestors {
		if word, mask := t.filterBits(owner.hash); *word&mask == mask {
			for slot := t.home(owner.hash); t.slots[slot] != 0; slot = t.next(slot) {
				if have, r := t.entry(t.slots[slot] - 1); r.scope&need != 0 && string(have) == string(owner.name) && !yield(r) {
					return
				}
			}
		}
		need = below
	}
}
