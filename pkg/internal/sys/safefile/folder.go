package safefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// OpenFolder opens a folder that [Resolve] has found, and makes what is missing of it.
// For root, it fails if a link has been laid in the way since.
func OpenFolder(resolved string, mode fs.FileMode) (*os.Root, error) {
	if os.Geteuid() != 0 {
		if err := os.MkdirAll(resolved, mode); err != nil {
			return nil, err
		}
		return os.OpenRoot(resolved)
	}
	reached, err := makeWithoutLinks(resolved, mode)
	if err != nil {
		return nil, err
	}
	defer reached.Close()
	folder, err := os.OpenRoot(resolved) // a Root can't be made from a descriptor
	if err != nil {
		return nil, err
	}
	want, wantErr := reached.Stat()
	got, gotErr := folder.Stat(".")
	if err = errors.Join(wantErr, gotErr); err == nil && !os.SameFile(want, got) {
		err = fmt.Errorf("%s was replaced while it was being opened", resolved)
	}
	if err != nil {
		folder.Close()
		return nil, err
	}
	return folder, nil
}

// makeWithoutLinks goes down an absolute path name by name, each from the folder before it.
func makeWithoutLinks(path string, mode fs.FileMode) (*os.File, error) {
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC
	fd, err := unix.Open("/", flags, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: "/", Err: err}
	}
	done := ""
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		parent := fd
		done += "/" + name
		if fd, err = unix.Openat(parent, name, flags, 0); errors.Is(err, unix.ENOENT) {
			if err = unix.Mkdirat(parent, name, uint32(mode)); err == nil || errors.Is(err, unix.EEXIST) {
				fd, err = unix.Openat(parent, name, flags, 0)
			}
		}
		unix.Close(parent)
		if err != nil {
			return nil, &fs.PathError{Op: "mkdir", Path: done, Err: err}
		}
	}
	return os.NewFile(uintptr(fd), path), nil
}
