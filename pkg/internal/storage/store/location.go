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
	folder, err := safefile.OpenFolder(filepath.Dir(target), 0o750)
	if err != nil {
		return nil, err
	}
	return &location{folder: folder, name: filepath.Base(target), path: path}, nil
}

func (l *location) tempName() string { return l.name + ".new" }

// lock opens a file of the folder for this process alone. A lock stays with its
// inode, so it counts only if name still leads there once we have it.
func (l *location) lock(name string, flags int) (*os.File, error) {
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(lockRetry) {
		file, err := l.folder.OpenFile(name, flags, 0o600)
		if err != nil {
			return nil, err
		}
		err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil && l.isSameFile(name, file) {
			return file, nil
		}
		file.Close()
		if err != nil && !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("lock: %w", err)
		}
	}
	return nil, ErrLocked
}

func (l *location) isSameFile(name string, file *os.File) bool {
	named, err1 := l.folder.Stat(name)
	held, err2 := file.Stat()
	return err1 == nil && err2 == nil && os.SameFile(named, held)
}

func (l *location) exists(name string) bool {
	_, err := l.folder.Lstat(name)
	return !errors.Is(err, fs.ErrNotExist)
}

// chownToFolder gives a file that root made to the folder's owner, whose daemon must
// be able to open it later.
func (l *location) chownToFolder(file *os.File) {
	if info, err := l.folder.Stat("."); err == nil && os.Geteuid() == 0 {
		owner := info.Sys().(*syscall.Stat_t)
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // without the right to, root keeps it
	}
}

// sync makes a change of names durable.
func (l *location) sync() error { return safefile.SyncDir(l.folder, ".") }

// setAside renames the file to a name that is free, and returns the new path.
func (l *location) setAside() (string, error) {
	file, err := l.lock(l.name, os.O_RDWR)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", errors.Join(errNotRegular, err)
	}
	aside := l.name + ".damaged"
	for n := 2; ; n++ {
		if _, err := l.folder.Lstat(aside); err != nil {
			break
		}
		aside = fmt.Sprintf("%s.damaged-%d", l.name, n)
	}
	if err := l.folder.Rename(l.name, aside); err != nil {
		return "", err
	}
	return filepath.Join(l.folder.Name(), aside), l.sync()
}

// isFull and isReadOnly tell the troubles that may pass from mistakes in a path or its permissions.
func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func isReadOnly(err error) bool { return errors.Is(err, unix.EROFS) || errors.Is(err, unix.EPERM) }

var errNotRegular = errors.New("not a regular file")

func (l *location) remove() error {
	if err := l.folder.Remove(l.name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return l.sync()
}
