package cache

import (
	"hash/maphash"
	"iter"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An edit of one record must not cost a pass over the whole cache. So an answer
// that rests on local data ends in the hashes of the names that it read there and
// of their ancestors, and its segment has a Bloom filter of them. An edit reads
// only the segments that may hold its subtree. The kernel has no such index, so
// it keeps such an answer only as long as we do.

// A localFilter has a bit for each of the hashes in a segment.
type localFilter [64]uint64

func (f *localFilter) bit(hash uint16) (word *uint64, mask uint64) {
	return &f[int(hash)/64%len(f)], 1 << (hash % 64)
}

func (f *localFilter) mayHave(hash uint16) bool {
	word, mask := f.bit(hash)
	return *word&mask != 0
}

func (c *Cache) nameHash(name wire.Name) uint16 { return uint16(maphash.String(c.seed, string(name))) }

func (c *Cache) scopeHashes(scopes []Scope) (hashes []uint16) {
	for _, scope := range scopes {
		hashes = append(hashes, c.nameHash(scope.Name))
	}
	return hashes
}

// appendLocal ends the value of an answer with its hashes and their number.
func (c *Cache) appendLocal(dst []byte, names []wire.Name) []byte {
	start := len(dst)
	for _, name := range names {
		for ancestor := range name.Ancestors() {
			dst = le.AppendUint16(dst, c.nameHash(ancestor))
		}
	}
	return le.AppendUint16(dst, uint16((len(dst)-start)/2))
}

// cutLocal splits what appendLocal added off the value of an answer.
func cutLocal(value []byte) (rest, hashes []byte) {
	end := len(value) - 2
	start := end - 2*int(le.Uint16(value[end:]))
	return value[:start], value[start:end]
}

func (e entry) localHashes() (hashes []byte) {
	if e.key().IsAnswer() {
		_, hashes = cutLocal(e.value())
	}
	return hashes
}

// indexLocal notes an entry in the filter of the segment that holds it.
func (s *shard) indexLocal(e entry, segment uint32) {
	for hashes := e.localHashes(); len(hashes) > 0; hashes = hashes[2:] {
		if s.filters[segment] == nil {
			s.filters[segment] = new(localFilter)
		}
		word, mask := s.filters[segment].bit(le.Uint16(hashes))
		*word |= mask
	}
}

// dropCopy takes an answer that rests on local data out of the kernel.
func (s *shard) dropCopy(e entry) {
	if kernel := s.kernel.Load(); kernel != nil && len(e.localHashes()) > 0 {
		(*kernel).Delete(e.key())
	}
}

// restingOn yields the answers that have one of the hashes.
func (s *shard) restingOn(wanted []uint16) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for segment, filter := range s.filters {
			if !slices.ContainsFunc(wanted, filter.mayHave) {
				continue
			}
			for e := range liveIn(s.segments[segment]) {
				hashes := e.localHashes()
				for len(hashes) > 0 && !slices.Contains(wanted, le.Uint16(hashes)) {
					hashes = hashes[2:]
				}
				if len(hashes) > 0 && !yield(e) {
					return
				}
			}
		}
	}
}

// Adopted says that the kernel cache holds an earlier daemon's answers, none of which outlives until.
func (c *Cache) Adopted(until wire.Time) { c.adoptedUntil.Store(int64(until)) }
