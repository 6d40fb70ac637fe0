// Package lru is a bounded table that is read without a lock, for what every
// miss consults: servers, zones and their keys. It is safe for concurrent use.
package lru

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
)

const ways = 8

// A Table files each key in one of many small sets. A full set drops the entry
// that was used least recently.
type Table[K comparable, V any] struct {
	seed maphash.Seed
	sets []set[K, V]
}

type set[K comparable, V any] struct {
	mu      sync.Mutex // for writers
	writes  atomic.Uint64
	entries [ways]atomic.Pointer[entry[K, V]]
}

type entry[K comparable, V any] struct {
	hash  uint64
	used  atomic.Uint64 // the set's writes at the last use
	key   K
	value V
}

// New returns a Table with room for size entries.
func New[K comparable, V any](size int) *Table[K, V] {
	return &Table[K, V]{maphash.MakeSeed(), make([]set[K, V], max(size/ways, 1))}
}

func (t *Table[K, V]) setOf(key K) (*set[K, V], uint64) {
	hash := maphash.Comparable(t.seed, key)
	return &t.sets[hash>>32*uint64(len(t.sets))>>32], hash
}

// Find returns the value of key, or nil.
func (t *Table[K, V]) Find(key K) *V {
	s, hash := t.setOf(key)
	return s.find(hash, key)
}

func (s *set[K, V]) find(hash uint64, key K) *V {
	for i := range s.entries {
		e := s.entries[i].Load()
		if e == nil {
			break
		}
		if e.hash == hash && e.key == key {
			if writes := s.writes.Load(); e.used.Load() != writes { // else cores would fight over the line
				e.used.Store(writes)
			}
			return &e.value
		}
	}
	return nil
}

// FindOrAdd returns the value of key, which is the zero value if the key is new.
func (t *Table[K, V]) FindOrAdd(key K) *V {
	s, hash := t.setOf(key)
	if value := s.find(hash, key); value != nil {
		return value
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if value := s.find(hash, key); value != nil {
		return value
	}
	return s.put(&entry[K, V]{hash: hash, key: key})
}

// Put gives key a new value, which init fills in before anyone else sees it.
func (t *Table[K, V]) Put(key K, init func(*V)) *V {
	s, hash := t.setOf(key)
	e := &entry[K, V]{hash: hash, key: key}
	init(&e.value)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.put(e)
}

func (s *set[K, V]) put(e *entry[K, V]) *V {
	victim := 0
	for i := range s.entries {
		old := s.entries[i].Load()
		if old == nil || old.key == e.key {
			victim = i
			break
		}
		if old.used.Load() < s.entries[victim].Load().used.Load() {
			victim = i
		}
	}
	e.used.Store(s.writes.Add(1))
	s.entries[victim].Store(e)
	return &e.value
}

// All yields every entry.
func (t *Table[K, V]) All(yield func(K, *V) bool) {
	for i := range t.sets {
		for j := range ways {
			if e := t.sets[i].entries[j].Load(); e != nil && !yield(e.key, &e.value) {
				return
			}
		}
	}
}
