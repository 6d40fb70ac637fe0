package block

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// A folder keeps the last good download of each URL. It is held open, so that it
// can be reached after a chroot. The garbage collector closes it, since one
// Blocker hands it to the next.
type folder struct {
	root *os.Root
	err  error
}

func (f *sourceState) copyName() string {
	sum := sha256.Sum256(fmt.Append(nil, f.URL, f.isZone))
	return fmt.Sprintf("list-%x.txt", sum[:8])
}

func (f folder) open(name string, flag int, perm os.FileMode) (*os.File, error) {
	if f.err != nil {
		return nil, f.err
	}
	return f.root.OpenFile(name, flag, perm)
}

// touch marks a copy as up to date. A failure costs one download at the next start.
func (f folder) touch(name string) {
	if f.err == nil {
		_ = f.root.Chtimes(name, time.Time{}, time.Now())
	}
}

// save replaces a copy by what download writes, unless that fails. It calls
// download in any case, and a full disk does not stop it.
func (f folder) save(name string, download func(io.Writer) error) (err, saveErr error) {
	out, called := &lenientWriter{Writer: io.Discard}, false
	if saveErr = f.err; saveErr == nil {
		_ = f.root.Remove(name + ".new") // left by a crash; the next line reports any trouble
		saveErr = safefile.Replace(f.root, name, name+".new", 0o644, func(file io.Writer) error {
			out.Writer, called = file, true
			err = download(out)
			return errors.Join(err, out.err)
		})
	}
	if !called {
		err = download(out)
	}
	return err, saveErr
}

// A lenientWriter keeps its first error to itself.
type lenientWriter struct {
	io.Writer
	err error
}

func (w *lenientWriter) Write(p []byte) (int, error) {
	if w.err == nil {
		_, w.err = w.Writer.Write(p)
	}
	return len(p), nil
}
