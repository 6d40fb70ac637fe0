package block

import "crypto/sha256"

// Digests stand for the rules in force, one for each source. A nil Blocker has none.
func (b *Blocker) Digests() (all [][sha256.Size]byte) {
	for _, f := range b.allSources() {
		all = append(all, f.current.Load().digest)
	}
	return all
}
