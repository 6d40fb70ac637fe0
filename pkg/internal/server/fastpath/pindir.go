package fastpath

import (
	"errors"
	"os"
	"syscall"
)

// lockDir marks a folder of pins as in use until release is called or the process
// ends. Daemons share the default xdp.pin_dir, and neither a clean-up nor a
// takeover may take the program from one that runs.
func lockDir(dir string) (release func(), err error) { return flock(dir, syscall.LOCK_EX) }

// dirIsLocked reports whether a folder is in use. One that can't be opened is not.
func dirIsLocked(dir string) bool {
	release, err := flock(dir, syscall.LOCK_SH|syscall.LOCK_NB)
	if err == nil {
		release()
	}
	return errors.Is(err, syscall.EWOULDBLOCK)
}

func flock(dir string, how int) (release func(), err error) {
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
