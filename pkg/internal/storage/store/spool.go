package store

import (
	"bytes"
	"crypto/rand"
	"io"
	"os"
)

// A spool keeps what is written to it in a file without a name, and in memory
// whatever the disk does not take.
type spool struct {
	file *os.File // nil if none could be made
	size int64    // of file
	rest []byte
}

// newSpool uses the folder of near, which may be nil.
func newSpool(near *Data) *spool {
	if near == nil {
		return new(spool)
	}
	name := ".spool-" + rand.Text()
	file, err := near.loc.folder.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return new(spool)
	}
	_ = near.loc.folder.Remove(name) // if it fails, the file serves all the same
	return &spool{file: file}
}

func (s *spool) Write(p []byte) (int, error) {
	written := 0
	if s.file != nil && len(s.rest) == 0 {
		written, _ = s.file.Write(p) // the rest goes to memory
		s.size += int64(written)
	}
	s.rest = append(s.rest, p[written:]...)
	return len(p), nil
}

func (s *spool) reader() io.Reader {
	return io.MultiReader(io.NewSectionReader(s.file, 0, s.size), bytes.NewReader(s.rest))
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
	}
}
