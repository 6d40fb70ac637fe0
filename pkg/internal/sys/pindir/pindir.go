// Package pindir tells the pins that an ended daemon has left from those of one
// that runs. Instances share the default xdp.pin_dir, and neither tidying up
// after the dead nor succeeding them may take the program from the living.
package pindir

import (
	"errors"
	"os"
	"syscall"
)

// Claim marks a folder as in use until release is called or the process ends.
func Claim(dir string) (release func(), err error) { return lock(dir, syscall.LOCK_EX) }

// Claimed reports whether a folder is in use. One that can't be opened is not.
func Claimed(dir string) bool {
	release, err := lock(dir, syscall.LOCK_SH|syscall.LOCK_NB)
	if err == nil {
		release()
	}
	return errors.Is(err, syscall.EWOULDBLOCK)
}

func lock(dir string, how int) (release func(), err error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(folder.Fd()), how); err != nil {
		folder.Close()
		return nil, err
	}
	return func() {
		_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_UN) // a child that is being started shares the file
		folder.Close()
	}, nil
}
