// Package pindir tells the pins that an ended daemon has left from those of one
// that runs. Instances share the default xdp.pin_dir, and tidying up after the
// dead must not take the program from the living.
package pindir

import (
	"os"
	"syscall"
)

// Claim marks a folder as in use until release is called or the process ends.
// A folder that can't be opened has no pins of ours, and is not claimed.
func Claim(dir string) (release func(), ok bool) { return lock(dir, syscall.LOCK_SH) }

// IfUnclaimed calls tidy if the folder can be opened and nobody has claimed it.
func IfUnclaimed(dir string, tidy func() ([]string, error)) (devices []string, err error) {
	release, ok := lock(dir, syscall.LOCK_EX|syscall.LOCK_NB)
	if !ok {
		return nil, nil
	}
	defer release()
	return tidy()
}

func lock(dir string, how int) (release func(), ok bool) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, false
	}
	if syscall.Flock(int(folder.Fd()), how) != nil {
		folder.Close()
		return nil, false
	}
	return func() {
		_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_UN) // a child that is being started shares the file
		folder.Close()
	}, true
}
