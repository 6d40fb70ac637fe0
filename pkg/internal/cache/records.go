package cache

import (
	"errors"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A record is an entry as it is written to disk: its key and, for a link, its
// value. Of a packed answer only the key is kept. It is packed anew from the
// links, so that it agrees with the scripts and zones of the day.

// Records yields a record of every entry that persists, the links first.
// The bytes are valid until the next is yielded.
func (c *Cache) Records(yield func(name wire.Name, record []byte) bool) {
	for _, packed := range [...]bool{false, true} {
		for i := range c.shards {
			for rest := c.shards[i].copyEntries(packed); len(rest) > 0; {
				e := entryAt(rest, 0)
				rest = rest[len(e):]
				record := e[entryHeadLen:]
				if packed {
					record = record[:len(e.key())]
				}
				if !yield(e.key().Name(), record) {
					return
				}
			}
		}
	}
}

// copyEntries lets the slow work on a shard's entries go on outside its lock.
func (s *shard) copyEntries(packed bool) (copies []byte) {
	s.Lock()
	defer s.Unlock()
	for e := range s.all {
		if e.key().IsAnswer() == packed && kindOf(e.key()).persists() {
			copies = append(copies, e...)
		}
	}
	return copies
}

// DataKey returns the bytes with which the record of a link of kind Data begins.
func DataKey(name wire.Name, typ wire.Type) []byte { return appendKey(nil, Data, name, typ) }

// DataRecord returns the record of a link of kind Data.
func DataRecord(name wire.Name, typ wire.Type, link *wire.Link, rank Rank) []byte {
	return appendLink(DataKey(name, typ), name, link, rank)
}

var errBadRecord = errors.New("malformed cache record")

// A Restored is what became of a record.
type Restored struct {
	Stored bool     // it was a link, and is now in the cache
	Asked  wire.Key // it was the key of a packed answer, for the caller to pack anew
}

// Restore takes in a record, unless it expired before notBefore, was made after
// now (the clock has stepped back), or the cache has a later or better one.
func (c *Cache) Restore(epoch Epoch, record []byte, notBefore, now wire.Time) (Restored, error) {
	key, value, ok := wire.CutKey(record)
	if !ok {
		return Restored{}, errBadRecord
	}
	if key.IsAnswer() {
		return Restored{Asked: slices.Clone(key)}, nil
	}
	link, ok := decodeLink(value, key.Name())
	for set := range link.Sets {
		ok = ok && set.WellFormed()
	}
	if !ok {
		return Restored{}, errBadRecord
	}
	if link.Expires <= notBefore || link.Born > now {
		return Restored{}, nil
	}
	s, hash := c.lock(key)
	defer s.Unlock()
	if old := s.find(hash, key); !c.Accepts(epoch) || old != nil && readLinkHead(old.value()).beats(readLinkHead(value)) {
		return Restored{}, nil
	}
	s.put(hash, key, value)
	return Restored{Stored: true}, nil
}
