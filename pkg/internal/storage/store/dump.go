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

// A Dump is a dump that is known to be whole.
type Dump struct{ spool *spool }

// ReadDump receives and checks a dump, and keeps it until Close in the folder of near.
// Where that is nil, full or read-only, it takes memory instead.
func ReadDump(r io.Reader, near *Data) (*Dump, error) {
	d := &Dump{newSpool(near)}
	if err := eachDumped(io.TeeReader(r, d.spool), func(Entry) error { return nil }); err != nil {
		d.Close()
		return nil, fmt.Errorf("dump: %w (nothing was loaded)", err)
	}
	return d, nil
}

// Each hands the entries to visit, which may keep them, until that returns an error.
func (d *Dump) Each(visit func(Entry) error) error { return eachDumped(d.spool.reader(), visit) }

// Close frees the room that the dump takes.
func (d *Dump) Close() { d.spool.close() }

func eachDumped(r io.Reader, visit func(Entry) error) error {
	return readStream(r, dumpFormat, func(chunk pair) error { return eachEntry(chunk.value, visit) })
}
