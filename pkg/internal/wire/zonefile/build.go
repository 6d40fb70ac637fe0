package zonefile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Builder makes one Zone from records that come one by one.
type Builder struct {
	version Version
	arena   arena
	refs    []ref
	key     []byte
}

// NewBuilder starts an empty zone.
func NewBuilder(apex wire.Name) *Builder { return &Builder{version: Version{apex: apex}} }

// NewZone makes a zone of records, if they can be served together.
func NewZone(apex wire.Name, records ...dns.RR) (*Zone, error) {
	b := NewBuilder(apex)
	for _, rr := range records {
		record, err := Pack(rr)
		if err == nil {
			err = b.addNext(record)
		}
		if err != nil {
			return nil, err
		}
	}
	return b.Zone()
}

// Add checks and copies a record, whose ID must be higher than all before.
func (b *Builder) Add(r Record) error {
	if r.ID < b.version.nextID || r.ID >= 1<<63 {
		return errors.New("the records are out of order")
	}
	r, err := r.checked()
	if err != nil {
		return err
	}
	return b.add(r)
}

func (b *Builder) addNext(r Record) error {
	r.ID = b.version.nextID
	return b.add(r)
}

func (b *Builder) add(r Record) error {
	v, owner := &b.version, r.Owner()
	v.tally(r, 1)
	if err := cmp.Or(v.checkLimits(), checkPlace(r, owner, v.apex)); err != nil {
		return err
	}
	if isCut(r, owner, v.apex) {
		v.cuts = append(v.cuts, owner)
	}
	b.key = appendKey(b.key[:0], r, owner, v.apex)
	b.refs = append(b.refs, b.arena.add(b.key, r))
	return nil
}

func isCut(r Record, owner, apex wire.Name) bool {
	return r.Type() == wire.TypeNS && r.Class() == wire.ClassIN && owner.Below(apex)
}

// Zone returns the zone, unless its records contradict each other.
func (b *Builder) Zone() (*Zone, error) {
	zone, _, err := b.finish()
	return zone, err
}

// finish also returns the ID of the first record that contradicts an earlier one.
func (b *Builder) finish() (*Zone, uint64, error) {
	b.sort()
	if id, err := b.firstContradiction(); err != nil {
		return nil, id, err
	}
	v := b.version
	slices.Sort(v.cuts)
	v.cuts = slices.Compact(v.cuts)
	for refs := range slices.Chunk(b.refs, leafSize) {
		v.index = append(v.index, &leaf{b.arena, refs})
	}
	return (&Zone{Name: v.apex}).With(&v), 0, nil
}

// sort keeps the start of each key at hand, which spares most trips to the arena.
func (b *Builder) sort() {
	type item struct {
		high uint64
		low  uint32
		ref  ref
	}
	items := make([]item, len(b.refs))
	for i, r := range b.refs {
		var start [12]byte
		copy(start[:], b.arena.at(r).key())
		items[i] = item{binary.BigEndian.Uint64(start[:]), binary.BigEndian.Uint32(start[8:]), r}
	}
	slices.SortFunc(items, func(x, y item) int {
		if x.high != y.high {
			return cmp.Compare(x.high, y.high)
		} else if x.low != y.low {
			return cmp.Compare(x.low, y.low)
		}
		other := b.arena.at(y.ref)
		return b.arena.at(x.ref).compare(other.key(), other.id())
	})
	for i := range items {
		b.refs[i] = items[i].ref
	}
}

func (b *Builder) firstContradiction() (first uint64, firstErr error) {
	var records []Record
	for rest := b.refs; len(rest) > 0; rest = rest[len(records):] {
		name := nameKey(b.arena.at(rest[0]).key())
		records = records[:0]
		for _, r := range rest {
			e := b.arena.at(r)
			if !bytes.Equal(nameKey(e.key()), name) {
				break
			}
			records = append(records, e.record())
		}
		if id, err := checkOwner(records); err != nil && (firstErr == nil || id < first) {
			first, firstErr = id, err
		}
	}
	return first, firstErr
}
