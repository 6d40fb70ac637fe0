// Package safefile keeps root from being led astray in folders that belong to
// the daemon's user. Were the daemon taken over, it could lay a symbolic link
// there for root to write through at the next start or command.
package safefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxLinks is the kernel's own limit.
const maxLinks = 40

// Resolve returns path with its symbolic links followed, as far as it exists.
// For root, a link that another user owns is an error.
func Resolve(path string) (string, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	done, rest := "/", strings.Split(abs, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(done, rest[0])
		rest = rest[1:]
		info, err := os.Lstat(next)
		if err != nil || info.Mode()&fs.ModeSymlink == 0 || len(rest) == 0 && isInProc(next) {
			done = next // whoever opens it will meet the error
			continue
		}
		if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Uid != 0 && os.Geteuid() == 0 {
			return "", fmt.Errorf("%s is a link that user %d owns, which root does not follow (remove it, or `chown -h root` it)", next, stat.Uid)
		}
		target, err := os.Readlink(next)
		if err != nil {
			return "", err
		} else if links++; links > maxLinks {
			return "", fmt.Errorf("%s: %w", path, syscall.ELOOP)
		}
		if rest = append(strings.Split(target, "/"), rest...); filepath.IsAbs(target) {
			done = "/"
		}
	}
	return done, nil
}

// OpenFile is os.OpenFile for what [Resolve] finds. For root, it fails if a
// link is laid in the way between the two.
func OpenFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	if os.Geteuid() != 0 {
		return os.OpenFile(path, flags, mode)
	}
	target, err := Resolve(path)
	if err != nil {
		return nil, err
	} else if isInProc(target) {
		return os.OpenFile(target, flags, mode)
	}
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Mode: uint64(mode), Resolve: unix.RESOLVE_NO_SYMLINKS}
	fd, err := unix.Openat2(unix.AT_FDCWD, target, &how)
	if errors.Is(err, unix.ENOSYS) { // before Linux 5.6, only the last name can be guarded
		return os.OpenFile(target, flags|unix.O_NOFOLLOW, mode)
	} else if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// isInProc reports whether a path is in /proc. There /dev/stdout ends in a link
// that may lead to no name, and nobody can lay another.
func isInProc(path string) bool { return strings.HasPrefix(path, "/proc/") }

// ChmodSocket changes the mode of the socket at path, and of nothing that has taken its place.
func ChmodSocket(path string, mode fs.FileMode) error {
	file, err := OpenFile(path, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil {
		return err
	} else if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s is no longer a socket", path)
	}
	if unix.Fchmodat(int(file.Fd()), "", uint32(mode), unix.AT_EMPTY_PATH) == nil {
		return nil
	}
	return os.Chmod(fmt.Sprint("/proc/self/fd/", file.Fd()), mode) // before Linux 6.6
}

// IsUnwritable reports whether err says that a place can't be written, now or later.
func IsUnwritable(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, fs.ErrNotExist)
}
