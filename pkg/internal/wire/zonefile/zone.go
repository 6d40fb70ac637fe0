package zonefile

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"math"
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Zone is an authoritative zone, checked and indexed. Readers take no lock.
type Zone struct {
	Name wire.Name
	// MissingIsNoData answers a name that doesn't exist with NODATA, not NXDOMAIN.
	// It is set before the zone is shared.
	MissingIsNoData bool

	current atomic.Pointer[Version]
}

// Current returns the records as they are at this moment.
func (z *Zone) Current() *Version { return z.current.Load() }

// With returns another zone of the same name and settings, which holds v.
func (z *Zone) With(v *Version) *Zone {
	other := &Zone{Name: z.Name, MissingIsNoData: z.MissingIsNoData}
	other.current.Store(v)
	return other
}

// Hash stands for the zone's name, settings and records, in whatever order they came.
func (z *Zone) Hash() [sha256.Size]byte {
	text := append(make([]byte, 0, 2*maxNameLen), z.Name...)
	for _, word := range z.Current().sum {
		text = binary.BigEndian.AppendUint64(text, word)
	}
	if z.MissingIsNoData {
		text = append(text, 1)
	}
	return sha256.Sum256(text)
}

// A Version is the records of a zone at one moment. It never changes.
type Version struct {
	apex        wire.Name
	index       index
	cuts        []wire.Name // sorted
	count, size int
	nextID      uint64
	sum         [sha256.Size / 8]uint64 // of the records' hashes, so that one can be taken out again
}

// tally accounts for a record that comes (1) or goes (-1).
func (v *Version) tally(r Record, sign int) {
	v.count, v.size = v.count+sign, v.size+sign*len(r.Wire)
	v.nextID = max(v.nextID, r.ID+1)
	hash := sha256.Sum256(r.Wire)
	for i := range v.sum {
		v.sum[i] += uint64(sign) * binary.BigEndian.Uint64(hash[8*i:])
	}
}

// Len returns the number of records.
func (v *Version) Len() int { return v.count }

// Size returns how many bytes the records take in wire form.
func (v *Version) Size() int { return v.size }

// Cuts returns the names below the apex that have NS records in class IN. The list must not be changed.
func (v *Version) Cuts() []wire.Name { return v.cuts }

// All yields the records in the order in which the zone got them.
func (v *Version) All() iter.Seq[Record] {
	return func(yield func(Record) bool) {
		type place struct {
			id       uint64
			leaf, at int32
		}
		places := make([]place, 0, v.count)
		for i, l := range v.index {
			for at := range l.refs {
				places = append(places, place{l.at(at).id(), int32(i), int32(at)})
			}
		}
		slices.SortFunc(places, func(a, b place) int { return cmp.Compare(a.id, b.id) })
		for _, p := range places {
			if !yield(v.index[p.leaf].at(int(p.at)).record()) {
				return
			}
		}
	}
}

// Named returns the records of one name, in the order of All.
func (v *Version) Named(name wire.Name) (records []Record) {
	areas := []byte{areaData, areaSignatures}
	if !name.Within(v.apex) {
		areas = []byte{areaOutside}
	}
	for _, area := range areas {
		for _, class := range v.classes(area) {
			records = slices.AppendSeq(records, v.index.records(append(appendPrefix(nil, area, class, name, v.apex), 0)))
		}
	}
	sortByID(records)
	return records
}

func sortByID(records []Record) {
	slices.SortFunc(records, func(a, b Record) int { return cmp.Compare(a.ID, b.ID) })
}

// Outside yields the records for names outside the zone.
func (v *Version) Outside() iter.Seq[Record] { return v.index.records([]byte{areaOutside}) }

// Classes returns the classes in which the zone exists: those that it has records of, or else IN.
func (v *Version) Classes() []wire.Class {
	if classes := v.classes(areaData); classes != nil {
		return classes
	}
	return []wire.Class{wire.ClassIN}
}

func (v *Version) classes(area byte) (classes []wire.Class) {
	for next := 0; next <= math.MaxUint16; {
		e := v.index.first([]byte{area, byte(next >> 8), byte(next)})
		if e == nil || e.key()[0] != area {
			break
		}
		class := e.record().Class()
		classes, next = append(classes, class), int(class)+1
	}
	return classes
}

// Exists reports whether a name within the zone has records, or names below it have.
func (v *Version) Exists(class wire.Class, name wire.Name) bool {
	var buf [maxKeyLen]byte
	return name == v.apex || v.index.has(appendPrefix(buf[:0], areaData, class, name, v.apex))
}

// Has reports whether a name within the zone has records of a type.
func (v *Version) Has(class wire.Class, name wire.Name, typ wire.Type) bool {
	var buf [maxKeyLen]byte
	return v.index.has(appendType(appendPrefix(buf[:0], areaData, class, name, v.apex), typ))
}

// Set returns an RRset of a name within the zone, with its signatures.
func (v *Version) Set(class wire.Class, name wire.Name, typ wire.Type) (wire.RRset, bool) {
	var buf [maxKeyLen]byte
	key := appendType(appendPrefix(buf[:0], areaData, class, name, v.apex), typ)
	set := wire.RRset{Name: name, Type: typ, Class: class}
	if set.Data, set.TTL = v.distinct(key); set.Data == nil {
		return wire.RRset{}, false
	}
	key[0] = areaSignatures
	set.Sigs, _ = v.distinct(key)
	return set, true
}

// distinct returns the data under a key without repeats, and its lowest TTL (RFC 2181 §5).
func (v *Version) distinct(key []byte) (list [][]byte, ttl uint32) {
	ttl = math.MaxUint32
	for r := range v.index.records(key) {
		list, ttl = append(list, r.data()), min(ttl, r.ttl())
	}
	if len(list) < 2 {
		return list, ttl
	}
	seen := make(map[string]bool, len(list))
	return slices.DeleteFunc(list, func(data []byte) bool {
		repeat := seen[string(data)]
		seen[string(data)] = true
		return repeat
	}), ttl
}
