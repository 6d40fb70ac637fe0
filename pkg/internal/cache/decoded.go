package cache

import (
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Bounds on the memory of a Decoded.
const (
	maxDecoded      = 1024
	maxDecodedBytes = 2048 // of a stored step; a longer one is decoded for each use
)

// A Decoded caches, in decoded form, the steps that many misses need:
// delegations, keys and the addresses of servers. It agrees with the Cache at
// all times, and finds a step that is in use without a lock or an allocation.
type Decoded[T any] struct {
	cache  *Cache
	decode func(name wire.Name, step wire.AnswerStep, into *T)
	table  *lru.Table[decodedKey, decoded[T]]
}

type decodedKey struct {
	name wire.Name
	typ  wire.Type
	kind Kind
}

type decoded[T any] struct {
	version version
	touched atomic.Int64 // when the stored step was last marked as used
	value   T
}

// A version shows whether a key may have been written since it was read.
type version struct {
	counter *atomic.Uint32
	seen    uint32
}

// NewDecoded returns a Decoded whose values decode fills in.
func NewDecoded[T any](c *Cache, decode func(name wire.Name, step wire.AnswerStep, into *T)) *Decoded[T] {
	return &Decoded[T]{c, decode, lru.New[decodedKey, decoded[T]](maxDecoded)}
}

// Find returns the value of a stored step, which may have expired, or nil.
// All callers share it.
func (d *Decoded[T]) Find(kind Kind, name wire.Name, typ wire.Type, now wire.Time) *T {
	var buf [wire.MaxKeyLen]byte
	key := decodedKey{name, typ, kind}
	if e := d.table.Find(key); e != nil && e.version.counter.Load() == e.version.seen {
		if e.touched.Load() != int64(now) {
			e.touched.Store(int64(now))
			d.cache.touch(d.cache.appendKey(buf[:0], kind, name, typ))
		}
		return &e.value
	}
	stored, version := d.cache.copyValue(d.cache.appendKey(buf[:0], kind, name, typ))
	step, ok := decodeStep(stored, name)
	if !ok {
		return nil
	}
	if len(stored) > maxDecodedBytes {
		value := new(T)
		d.decode(name, step, value)
		return value
	}
	return &d.table.Put(key, func(e *decoded[T]) {
		e.version = version
		e.touched.Store(int64(now))
		d.decode(name, step, &e.value)
	}).value
}
