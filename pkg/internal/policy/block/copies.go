package block

import (
	"crypto/sha256"
	"fmt"
	"os"
	"time"
)

// A folder keeps the last good download of each URL. It is held open, so that it
// can be reached after a chroot. The garbage collector closes it, since one
// Blocker hands it to the next.
type folder struct {
	root *os.Root
	err  error
}

func openFolder(path string) folder {
	root, err := os.OpenRoot(path)
	return folder{root, err}
}

func (f *feed) copyName() string {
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

// A draft is a file that takes the place of a copy once it is whole. It keeps
// its errors for commit, so that a full disk does not stop a download.
type draft struct {
	folder
	name string
	file *os.File
}

const draftSuffix = ".new"

func (f folder) newDraft(name string) *draft {
	d := &draft{folder: f, name: name}
	if d.err == nil {
		_ = d.root.Remove(name + draftSuffix) // left by a crash; the next line reports any trouble
		d.file, d.err = d.open(name+draftSuffix, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	}
	return d
}

func (d *draft) Write(p []byte) (int, error) {
	if d.err == nil {
		_, d.err = d.file.Write(p)
	}
	return len(p), nil
}

func (d *draft) commit() error {
	if d.err != nil {
		return d.err
	}
	if err := d.file.Sync(); err != nil {
		return err
	}
	return d.root.Rename(d.name+draftSuffix, d.name)
}

func (d *draft) discard() {
	if d.file != nil {
		d.file.Close()
		_ = d.root.Remove(d.name + draftSuffix) // gone already after commit
	}
}
