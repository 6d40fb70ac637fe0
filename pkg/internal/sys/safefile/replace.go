package safefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// A Dir is an *os.Root, or the whole file system.
type Dir interface {
	OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error)
	Rename(from, to string) error
	Remove(name string) error
}

// anywhere serves where an os.Root can't: in a folder that may be written but not read.
type anywhere struct{}

func (anywhere) OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	return os.OpenFile(name, flag, perm)
}
func (anywhere) Rename(from, to string) error { return os.Rename(from, to) }
func (anywhere) Remove(name string) error     { return os.Remove(name) }

// WriteFile gives a file all that write writes or, after an error or a crash, leaves it as it was.
func WriteFile(path string, mode fs.FileMode, write func(io.Writer) error) error {
	return Replace(anywhere{}, path, filepath.Join(filepath.Dir(path), ".shortstop-"+rand.Text()), mode, write)
}

// Replace is WriteFile by way of a temporary file of the given name, which must not exist.
func Replace(dir Dir, name, temp string, mode fs.FileMode, write func(io.Writer) error) error {
	file, err := dir.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("write %s: %w", name, errors.Unwrap(err)) // without the temporary name
	}
	if err = errors.Join(write(file), file.Chmod(mode), file.Sync(), file.Close()); err == nil {
		err = dir.Rename(temp, name)
	}
	if err != nil {
		_ = dir.Remove(temp) // the first error says more
		return err
	}
	_ = SyncDir(dir, filepath.Dir(name)) // not every file system can
	return nil
}

// SyncDir makes the changes of names in a folder durable.
func SyncDir(dir Dir, name string) error {
	folder, err := dir.OpenFile(name, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}
