package store

import (
	"fmt"
	"io"
	"iter"
)

// WriteDump writes entries in a form that ReadDump reads, and returns how many.
func WriteDump(w io.Writer, entries iter.Seq[Entry]) (int, error) {
	stream, total := newStreamWriter(w, dumpFormat), 0
	for chunk, count := range chunksOf(entries) {
		if err := stream.write(pair{sequenceKey(snapshotChunk, uint64(total)), chunk}); err != nil {
			return 0, fmt.Errorf("write the dump: %w", err)
		}
		total += count
	}
	if err := stream.close(); err != nil {
		return 0, fmt.Errorf("write the dump: %w", err)
	}
	return total, nil
}

// ReadDump reads a whole dump into memory and checks it. Only then does it hand
// the entries to visit, until that returns an error.
func ReadDump(r io.Reader, visit func(Entry) error) error {
	chunks, err := readStream(r, dumpFormat)
	if err == nil {
		err = eachEntryOf(chunks, func(Entry) error { return nil })
	}
	if err != nil {
		return fmt.Errorf("dump: %w (nothing was loaded)", err)
	}
	return eachEntryOf(chunks, visit)
}

func eachEntryOf(chunks []pair, visit func(Entry) error) error {
	for _, chunk := range chunks {
		if err := eachEntry(chunk.value, visit); err != nil {
			return err
		}
	}
	return nil
}
