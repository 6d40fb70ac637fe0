package cache

import (
	"bytes"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Kind says what a stored step is good for. The values are stored on disk.
type Kind byte

// The kinds of step. Only Data answers clients.
const (
	Data       Kind = 0x10 + iota
	Hint            // fit for our own look-ups alone: unvalidated addresses, the DS of a referral
	Delegation      // NS and glue of a zone cut; without records, a name that is no cut
	Failure         // why a look-up failed lately, with the data if that was bogus
	Wildcard        // the latest answer that a wildcard gave, with its proof, under the wildcard's name
)

// persists reports whether entries of the kind are worth keeping on disk.
func (k Kind) persists() bool { return k != Failure && k != Wildcard }

// Rank orders data by its source (RFC 2181 §5.4.1). The values are stored on disk.
type Rank byte

// The ranks. Referrals and glue have none: they are never Data.
const (
	Unconfirmed   Rank = iota // an answer without AA, or the later steps of a chain
	Authoritative             // an authority's or a forwarder's answer about the name asked
)

// AnyType files a step that holds for all types of its name: a CNAME, or a validated NXDOMAIN.
const AnyType wire.Type = 0

func (c *Cache) appendKey(dst []byte, kind Kind, name wire.Name, typ wire.Type) wire.Key {
	return wire.AppendKey(dst, name, typ, byte(kind)).In(c.view)
}

// Step returns a stored step, which may have expired. The caller owns the result.
func (c *Cache) Step(kind Kind, name wire.Name, typ wire.Type) (wire.AnswerStep, bool) {
	var buf [wire.MaxKeyLen]byte
	value, _ := c.copyValue(c.appendKey(buf[:0], kind, name, typ))
	if value == nil {
		return wire.AnswerStep{}, false
	}
	return decodeStep(value, name)
}

func (c *Cache) copyValue(key wire.Key) ([]byte, version) {
	s, hash := c.lock(key)
	defer s.Unlock()
	e := s.find(hash, key)
	if e == nil {
		return nil, version{}
	}
	e.touch()
	counter := s.versionOf(hash)
	return bytes.Clone(e.value()), version{counter, counter.Load()}
}

// PutStep stores a step, unless a live one of higher rank is in its place.
func (c *Cache) PutStep(epoch *Epoch, kind Kind, name wire.Name, typ wire.Type, step *wire.AnswerStep, rank Rank) {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	key := c.appendKey((*buf)[:0], kind, name, typ)
	*buf = appendStep(key, name, step, rank)

	s, hash := c.lock(key)
	defer s.Unlock()
	if !epoch.AcceptsStep(key) {
		return
	} else if kind == Wildcard {
		c.hasWildcards.Store(true)
	}
	if old := s.find(hash, key); old != nil && readStepHead(old.value()).outranks(rank, step.StoredAt) {
		return
	}
	s.put(hash, key, (*buf)[len(key):])
	if journal := c.journal.Load(); journal != nil && kind.persists() {
		(*journal).Append(name, *buf)
	}
}

// HasWildcards reports whether a Wildcard was ever stored. It spares most misses the search for one.
func (c *Cache) HasWildcards() bool { return c.hasWildcards.Load() }

// A StoredStep is a step with its key and rank.
type StoredStep struct {
	View wire.View
	Kind Kind
	Type wire.Type
	Rank Rank
	wire.AnswerStep
}

// StepsOf returns all that is stored under name, in any view. It reads the whole cache.
func (c *Cache) StepsOf(name wire.Name) (found []StoredStep) {
	c.eachShard(func(s *shard) {
		for e := range s.all {
			if key := e.key(); !key.IsAnswer() && bytes.HasPrefix(key, []byte(name)) {
				if step, ok := decodeStep(bytes.Clone(e.value()), name); ok {
					found = append(found, StoredStep{key.View(), kindOf(key), key.Type(), readStepHead(e.value()).rank, step})
				}
			}
		}
	})
	return found
}
