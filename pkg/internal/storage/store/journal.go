package store

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The first byte of a key in cache.db, which a sequence number follows. In key
// order, the snapshot comes before the journal.
const (
	snapshotChunk = 'b'
	journalChunk  = 'e'
	tombstoneKey  = 'f'
)

var fingerprintKey = []byte("stamp")

func sequenceKey(kind byte, sequence uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{kind}, sequence)
}

// sequenceOf places a key in time. The snapshot is older than all else.
func sequenceOf(key []byte) uint64 {
	if len(key) != 9 || key[0] == snapshotChunk {
		return 0
	}
	return binary.BigEndian.Uint64(key[1:])
}

// tombstones has, for each scope, the sequence number before which it is forgotten.
type tombstones map[cache.Scope]uint64

func tombstone(s cache.Scope, sequence uint64) pair {
	value := []byte{0}
	if s.Subtree {
		value[0] = 1
	}
	return pair{sequenceKey(tombstoneKey, sequence), append(value, s.Name...)}
}

func (t tombstones) add(p pair) error {
	name, _, ok := wire.CutName(p.value[min(1, len(p.value)):])
	if !ok {
		return damaged("a forgotten name is unreadable")
	}
	t[cache.Scope{Name: name, Subtree: p.value[0] == 1}] = sequenceOf(p.key)
	return nil
}

func (t tombstones) hide(name wire.Name, sequence uint64) bool {
	if len(t) == 0 {
		return false
	}
	for ancestor := range name.Ancestors() {
		if t[cache.Subtree(ancestor)] > sequence {
			return true
		}
	}
	return t[cache.Scope{Name: name}] > sequence
}

// A journal is the content of cache.db. When that is emptied or rewritten a new
// journal takes over, which tells work under way that it is out of date.
type journal struct {
	db            *database
	forgotten     tombstones
	snapshotBytes int64
}

func newJournal(db *database) *journal { return &journal{db: db, forgotten: tombstones{}} }

// openJournal also returns the highest sequence number in use. See CacheOptions for the rest.
func openJournal(s spec, fingerprint string, outdated func(string) []cache.Scope) (j *journal, last uint64, err error) {
	db, err := s.open()
	if err != nil {
		return nil, 0, err
	}
	j = newJournal(db)
	found, gone := "", []cache.Scope{cache.Everything}
	err = db.view(func(t *table) error {
		have, err := t.get(fingerprintKey)
		switch found = string(have); {
		case errors.Is(err, ErrNotFound):
			return nil
		case err != nil:
			return err
		case found == fingerprint:
			gone = nil
		case outdated != nil:
			gone = outdated(found)
		}
		for _, key := range t.keys() {
			last = max(last, sequenceOf(key))
		}
		return t.each([]byte{tombstoneKey}, j.forgotten.add)
	})
	if err == nil && slices.Contains(gone, cache.Everything) {
		j = newJournal(db)
		err = j.empty(fingerprint)
	} else if err == nil && found != fingerprint {
		err = j.forget(fingerprint, gone, func() uint64 { last++; return last })
	}
	if err != nil {
		db.close()
		return nil, 0, err
	}
	return j, last, nil
}

func (j *journal) forget(fingerprint string, scopes []cache.Scope, nextSequence func() uint64) error {
	pairs := []pair{{fingerprintKey, []byte(fingerprint)}}
	for _, scope := range scopes {
		j.forgotten[scope] = nextSequence()
		pairs = append(pairs, tombstone(scope, j.forgotten[scope]))
	}
	return j.write(pairs...)
}

func (j *journal) empty(fingerprint string) error {
	return j.db.update(func(t *table) error { return t.replace(pair{fingerprintKey, []byte(fingerprint)}) })
}

func (j *journal) write(pairs ...pair) error {
	return j.db.update(func(t *table) error { return t.putAll(pairs...) })
}

// checkChunks verifies all chunks, and returns their keys in the order of replay.
func (j *journal) checkChunks() (keys [][]byte, err error) {
	j.snapshotBytes = 0
	err = j.db.view(func(t *table) error {
		return t.each(nil, func(p pair) error {
			switch p.key[0] {
			case snapshotChunk:
				j.snapshotBytes += int64(len(p.value))
				fallthrough
			case journalChunk:
				keys = append(keys, slices.Clone(p.key))
			}
			return nil
		})
	})
	return keys, err
}

// replay hands over the entries of one chunk that have not been forgotten.
func (j *journal) replay(key []byte, visit func(Entry)) error {
	var chunk []byte
	err := j.db.view(func(t *table) error {
		value, err := t.get(key)
		chunk = slices.Clone(value)
		return err
	})
	if err != nil {
		return err
	}
	return eachEntry(chunk, func(entry Entry) error {
		if !j.forgotten.hide(entry.Name, sequenceOf(key)) {
			visit(entry)
		}
		return nil
	})
}
