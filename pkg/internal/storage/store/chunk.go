package store

import (
	"encoding/binary"
	"iter"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An Entry is something that the cache holds about a name.
type Entry struct {
	Name wire.Name
	Data []byte
}

// chunkSize is how many bytes of entries share a key and a checksum. Only an
// entry that is longer makes a longer chunk.
const chunkSize = 64 << 10

func appendEntry(chunk []byte, name wire.Name, data []byte) []byte {
	chunk = binary.AppendUvarint(append(chunk, name...), uint64(len(data)))
	return append(chunk, data...)
}

func fits(chunk []byte, name wire.Name, data []byte) bool {
	return len(chunk) == 0 || len(chunk)+len(name)+binary.MaxVarintLen32+len(data) <= chunkSize
}

// eachEntry decodes a chunk. The entries' data shares its memory.
func eachEntry(chunk []byte, visit func(Entry) error) error {
	for len(chunk) > 0 {
		name, rest, ok := wire.CutName(chunk)
		size, n := binary.Uvarint(rest)
		if !ok || n <= 0 || size > uint64(len(rest)-n) {
			return damaged("an entry is unreadable")
		}
		rest = rest[n:]
		if err := visit(Entry{name, rest[:size:size]}); err != nil {
			return err
		}
		chunk = rest[size:]
	}
	return nil
}

// chunksOf packs entries, and yields each chunk with the number in it. A chunk
// is valid until the next.
func chunksOf(entries iter.Seq[Entry]) iter.Seq2[[]byte, int] {
	return func(yield func([]byte, int) bool) {
		chunk, count := make([]byte, 0, chunkSize), 0
		for entry := range entries {
			if !fits(chunk, entry.Name, entry.Data) {
				if !yield(chunk, count) {
					return
				}
				chunk, count = chunk[:0], 0
			}
			chunk, count = appendEntry(chunk, entry.Name, entry.Data), count+1
		}
		if count > 0 {
			yield(chunk, count)
		}
	}
}
