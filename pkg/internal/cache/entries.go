package cache

import (
	"errors"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An encoded entry, as it is written to disk, is its key and, for a step, its
// value. Of a packed answer only the key is kept. It is packed anew from the
// steps, so that it agrees with the scripts and zones then in force.

// Entries yields every entry that persists, encoded, the steps first.
// The bytes are valid until the next is yielded.
func (c *Cache) Entries(yield func(name wire.Name, encoded []byte) bool) {
	for _, packed := range [...]bool{false, true} {
		for i := range c.shards {
			for rest := c.shards[i].copyEntries(packed); len(rest) > 0; {
				e := entryAt(rest, 0)
				rest = rest[len(e):]
				encoded := e[entryHeadLen:]
				if packed {
					encoded = encoded[:len(e.key())]
				}
				if !yield(e.key().Name(), encoded) {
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

// DataKey returns the bytes with which the entry of a step of kind Data begins.
func DataKey(name wire.Name, typ wire.Type) []byte { return wire.NewKey(name, typ, byte(Data)) }

// DataEntry returns the encoded entry of a step of kind Data.
func DataEntry(name wire.Name, typ wire.Type, step *wire.AnswerStep, rank Rank) []byte {
	return appendStep(DataKey(name, typ), name, step, rank)
}

var errBadEntry = errors.New("malformed cache record")

// A Restored is what became of an encoded entry.
type Restored struct {
	Stored    bool     // it was a step, and is now in the cache
	AnswerKey wire.Key // it was the key of a packed answer, for the caller to pack anew
}

// Restore takes in an encoded entry, unless it expired before notBefore, was made after
// now (the clock has stepped back), or the cache has a later or better one.
func (c *Cache) Restore(epoch *Epoch, encoded []byte, notBefore, now wire.Time) (Restored, error) {
	key, value, ok := wire.CutKey(encoded)
	if !ok {
		return Restored{}, errBadEntry
	}
	if key.IsAnswer() {
		return Restored{AnswerKey: slices.Clone(key)}, nil
	}
	if c.view != wire.AllViews {
		key = slices.Clone(key).In(c.view)
	}
	step, ok := decodeStep(value, key.Name())
	for set := range step.Sets {
		ok = ok && set.WellFormed()
	}
	if !ok {
		return Restored{}, errBadEntry
	}
	if step.Expires <= notBefore || step.StoredAt > now {
		return Restored{}, nil
	}
	s, hash := c.lock(key)
	defer s.Unlock()
	if old := s.find(hash, key); !epoch.AcceptsStep(key) || old != nil && readStepHead(old.value()).beats(readStepHead(value)) {
		return Restored{}, nil
	}
	s.put(hash, key, value)
	return Restored{Stored: true}, nil
}

// Revise returns an encoded entry as edit leaves its step, or nil if edit refuses it.
// Any other entry is returned as it is, for Restore to judge.
func Revise(encoded []byte, edit func(*StoredStep) (keep bool)) []byte {
	key, value, ok := wire.CutKey(encoded)
	if !ok || key.IsAnswer() {
		return encoded
	}
	step, ok := decodeStep(value, key.Name())
	if !ok {
		return encoded
	}
	stored := StoredStep{key.View(), kindOf(key), key.Type(), readStepHead(value).rank, step}
	if !edit(&stored) {
		return nil
	}
	return appendStep(slices.Clone(key).In(stored.View), key.Name(), &stored.AnswerStep, stored.Rank)
}
