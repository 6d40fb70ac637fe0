package fastpath

import (
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// setFor returns the set for a new answer, having made room by growing if it can.
func (sh *shard) setFor(hash uint64) *bpfSet {
	for {
		set, inUse := sh.store.setOf(hash), int(sh.store.masks[sh.index])+1
		crowded := sh.len() >= inUse/len(sh.store.shards)*answersPerSet || !slices.Contains(set.Ways[:], 0)
		if !crowded || inUse == len(sh.store.sets) {
			return set
		}
		sh.doubleSets(inUse)
	}
}

// doubleSets splits each of the shard's sets by one more bit of the hash. A way
// is in its new set before the program looks there, and leaves the old one after.
func (sh *shard) doubleSets(inUse int) {
	s := sh.store
	for i := sh.index; i < inUse; i += len(s.shards) {
		for w, way := range &s.sets[i].Ways {
			if way != 0 && int(sh.hashAt(slotOffset(way&offsetMask))>>32)&inUse != 0 {
				atomic.StoreUint32(&s.sets[i+inUse].Ways[w], way)
			}
		}
	}
	sh.setMask(uint32(2*inUse - 1))
	for i := sh.index; i < inUse; i += len(s.shards) {
		for w, moved := range &s.sets[i+inUse].Ways {
			if moved != 0 {
				atomic.StoreUint32(&s.sets[i].Ways[w], 0)
			}
		}
	}
}

// setMask fills all of the program's masks that stand for this shard.
func (sh *shard) setMask(mask uint32) {
	for i := sh.index; i < maxShards; i += len(sh.store.shards) {
		atomic.StoreUint32(&sh.store.masks[i], mask)
	}
}

func (sh *shard) hashAt(at slotOffset) uint64 {
	var buf [wire.MaxKeyLen]byte
	return sh.store.secret.hash(sh.store.slot(at).appendKey(buf[:0]))
}
