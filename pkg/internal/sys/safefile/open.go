package safefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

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
