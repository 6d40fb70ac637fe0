package testenv

import (
	"math/rand/v2"
	"os"
)

// A Damage returns what becomes of a file's contents, which it may change.
type Damage func(contents []byte) []byte

// Cut keeps a share of a file, from 0 to 1.
func Cut(share float64) Damage {
	return func(contents []byte) []byte { return contents[:int(share*float64(len(contents)))] }
}

// FlipBits flips one bit in each of count bytes that seed chooses. It passes
// over zeros, since most of a small database is unused.
func FlipBits(count int, seed uint64) Damage {
	return func(contents []byte) []byte {
		random, left := rand.New(rand.NewPCG(seed, 0)), count
		for _, at := range random.Perm(len(contents)) {
			if contents[at] != 0 && left > 0 {
				contents[at] ^= 1 << random.IntN(8)
				left--
			}
		}
		return contents
	}
}

// Damage rewrites a file in place, as the host sees it.
func (h *Host) Damage(path string, damage Damage) error {
	return h.about("damage "+path, h.Do(func() error {
		contents, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, damage(contents), 0)
	}))
}
