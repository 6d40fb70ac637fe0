package store

import (
	"fmt"
	"io"
	"iter"
)

// WriteDump writes entries in a form that ReadDump reads, and returns how many.
func WriteDump(w io.Writer, entries iter.Seq[Entry]) (int, error) {
	total := 0
	err := writeStream(w, dumpFormat, func(yield func(pair) bool) {
		for chunk, count := range chunksOf(entries) {
			if !yield(pair{sequenceKey(snapshotChunk, uint64(total)), chunk}) {
				return
			}
			total += count
		}
	})
	if err != nil {
		return 0, err
	}
	return total, nil
}

// ReadDump reads a whole dump into memory and checks it. Only then does it hand
// the entries to visit, until that returns an error.
func ReadDump(r io.Reader, visit func(Entry) error) error {
	chunks, err := readStream(r, dumpFormat)
	for i := 0; i < len(chunks) && err == nil; i++ {
		err = eachEntry(chunks[i].value, func(Entry) error { return nil })
	}
	if err != nil {
		return fmt.Errorf("dump: %w (nothing was loaded)", err)
	}
	for i := 0; i < len(chunks) && err == nil; i++ {
		err = eachEntry(chunks[i].value, visit)
	}
	return err
}
