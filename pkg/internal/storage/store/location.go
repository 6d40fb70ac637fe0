package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// A location is where a database lives. It holds the folder open, so that the file
// can still be replaced after a chroot.
type location struct {
	folder *os.Root
	name   string
	path   string // as it was given, for messages
}

const (
	lockWait  = 250 * time.Millisecond
	lockRetry = 10 * time.Millisecond
)

func openLocation(path string) (*location, error) {
	target, err := safefile.Resolve(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(target), 0o750); err != nil {
		return nil, err
	}
	folder, err := os.OpenRoot(filepath.Dir(target))
	if err != nil {
		return nil, err
	}
	return &location{folder: folder, name: filepath.Base(target), path: path}, nil
}

func (p *location) tempName() string { return p.name + ".new" }

// lock opens a file of the folder for this process alone. A lock stays with its
// inode, so it counts only if name still leads there once we have it.
func (p *location) lock(name string, flags int) (*os.File, error) {
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(lockRetry) {
		file, err := p.folder.OpenFile(name, flags, 0o600)
		if err != nil {
			return nil, err
		}
		err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil && p.isSameFile(name, file) {
			return file, nil
		}
		file.Close()
		if err != nil && !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("lock: %w", err)
		}
	}
	return nil, ErrLocked
}

func (p *location) isSameFile(name string, file *os.File) bool {
	named, err1 := p.folder.Stat(name)
	held, err2 := file.Stat()
	return err1 == nil && err2 == nil && os.SameFile(named, held)
}

func (p *location) exists(name string) bool {
	_, err := p.folder.Lstat(name)
	return !errors.Is(err, fs.ErrNotExist)
}

// chownToFolder gives a file that root made to the folder's owner, whose daemon must
// be able to open it later.
func (p *location) chownToFolder(file *os.File) {
	if info, err := p.folder.Stat("."); err == nil && os.Geteuid() == 0 {
		owner := info.Sys().(*syscall.Stat_t)
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // without the right to, root keeps it
	}
}

// sync makes a change of names durable.
func (p *location) sync() error { return safefile.SyncDir(p.folder, ".") }

// setAside renames the file to a name that is free, and returns the new path.
func (p *location) setAside() (string, error) {
	file, err := p.lock(p.name, os.O_RDWR)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", errors.Join(errNotRegular, err)
	}
	aside := p.name + ".damaged"
	for n := 2; ; n++ {
		if _, err := p.folder.Lstat(aside); err != nil {
			break
		}
		aside = fmt.Sprintf("%s.damaged-%d", p.name, n)
	}
	if err := p.folder.Rename(p.name, aside); err != nil {
		return "", err
	}
	return filepath.Join(p.folder.Name(), aside), p.sync()
}

// isFull and isReadOnly tell the troubles that may pass from mistakes in a path or its permissions.
func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func isReadOnly(err error) bool { return errors.Is(err, unix.EROFS) || errors.Is(err, unix.EPERM) }

var errNotRegular = errors.New("not a regular file")

func (p *location) remove() error {
	if err := p.folder.Remove(p.name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return p.sync()
}
