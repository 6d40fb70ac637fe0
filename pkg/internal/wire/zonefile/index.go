package zonefile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"sort"
)

// An entry starts with the length of a key in 16 bits, the key, an ID and a record.
type entry []byte

const idLen = 8

func appendEntry(to, key []byte, r Record) []byte {
	to = append(binary.LittleEndian.AppendUint16(to, uint16(len(key))), key...)
	return append(binary.LittleEndian.AppendUint64(to, r.ID), r.Wire...)
}

func (e entry) keyEnd() int { return 2 + int(binary.LittleEndian.Uint16(e)) }
func (e entry) key() []byte { return e[2:e.keyEnd()] }
func (e entry) id() uint64  { return binary.LittleEndian.Uint64(e[e.keyEnd():]) }

func (e entry) record() Record {
	record, _, _ := CutRecord(e.id(), e[e.keyEnd()+idLen:])
	return record
}

func (e entry) compare(key []byte, id uint64) int {
	if order := bytes.Compare(e.key(), key); order != 0 {
		return order
	}
	return cmp.Compare(e.id(), id)
}

// An arena holds entries in a few blocks, in which the garbage collector has nothing to follow.
type arena [][]byte

// A ref is the number of a block and an offset in it.
type ref uint32

const (
	offsetBits = 20
	blockSize  = 1 << offsetBits
)

func (a arena) at(r ref) entry { return a[r>>offsetBits][r&(blockSize-1):] }

func (a *arena) add(key []byte, r Record) ref {
	if len(*a) == 0 {
		*a = arena{nil} // the first block grows, so that a small zone stays small
	} else if len((*a)[len(*a)-1])+2+len(key)+idLen+len(r.Wire) > blockSize {
		*a = append(*a, make([]byte, 0, blockSize))
	}
	last := len(*a) - 1
	at := ref(last<<offsetBits | len((*a)[last]))
	(*a)[last] = appendEntry((*a)[last], key, r)
	return at
}

// A leaf is a run of entries, never empty. Those of a new zone share one arena.
type leaf struct {
	arena arena
	refs  []ref
}

// leafSize is how many entries a leaf starts with. At twice that, it is split.
const leafSize = 256

func (l *leaf) at(i int) entry { return l.arena.at(l.refs[i]) }

// copyOf returns a leaf with memory of its own.
func (l *leaf) copyOf(from, to int) *leaf {
	own := &leaf{refs: make([]ref, 0, to-from+1)}
	for i := from; i < to; i++ {
		own.refs = append(own.refs, own.arena.add(l.at(i).key(), l.at(i).record()))
	}
	return own
}

// An index is entries in the order of key and ID.
type index []*leaf

// seek returns the place of the first entry that is not before key and id. That
// may be the end of a leaf.
func (x index) seek(key []byte, id uint64) (leaf, at int) {
	if len(x) == 0 {
		return 0, 0
	}
	leaf = sort.Search(len(x)-1, func(i int) bool { return x[i+1].at(0).compare(key, id) > 0 })
	l := x[leaf]
	return leaf, sort.Search(len(l.refs), func(i int) bool { return l.at(i).compare(key, id) >= 0 })
}

// from yields the entries whose keys are not before key.
func (x index) from(key []byte, yield func(entry) bool) {
	for leaf, at := x.seek(key, 0); leaf < len(x); leaf, at = leaf+1, 0 {
		for l := x[leaf]; at < len(l.refs); at++ {
			if !yield(l.at(at)) {
				return
			}
		}
	}
}

// first returns the first entry whose key is not before key, or nil.
func (x index) first(key []byte) (found entry) {
	x.from(key, func(e entry) bool {
		found = e
		return false
	})
	return found
}

func (x index) has(prefix []byte) bool {
	e := x.first(prefix)
	return e != nil && bytes.HasPrefix(e.key(), prefix)
}

func (x index) records(prefix []byte) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		x.from(prefix, func(e entry) bool { return bytes.HasPrefix(e.key(), prefix) && yield(e.record()) })
	}
}

// A draft is an index being changed. It copies a leaf before it first writes to it.
type draft struct {
	index
	copied map[*leaf]bool
}

func newDraft(from index) *draft { return &draft{slices.Clone(from), map[*leaf]bool{}} }

func (d *draft) writable(i int) *leaf {
	if l := d.index[i]; !d.copied[l] {
		d.index[i] = l.copyOf(0, len(l.refs))
		d.copied[d.index[i]] = true
	}
	return d.index[i]
}

func (d *draft) insert(key []byte, r Record) {
	i, at := d.seek(key, r.ID)
	if len(d.index) == 0 {
		d.index = index{{}}
	}
	l := d.writable(i)
	if l.refs = slices.Insert(l.refs, at, l.arena.add(key, r)); len(l.refs) == 2*leafSize {
		d.index = slices.Replace(d.index, i, i+1, &leaf{l.arena, l.refs[:leafSize]}, &leaf{l.arena, l.refs[leafSize:]})
	}
}

// remove takes out an entry that is there.
func (d *draft) remove(key []byte, id uint64) {
	i, at := d.seek(key, id)
	l := d.writable(i)
	if l.refs = slices.Delete(l.refs, at, at+1); len(l.refs) == 0 {
		d.index = slices.Delete(d.index, i, i+1)
	}
}
