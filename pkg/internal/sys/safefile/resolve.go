// Package safefile keeps root from being led astray in folders that belong to
// the daemon's user. Were the daemon taken over, it could lay a symbolic link
// there for root to write through at the next start or command.
package safefile

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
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

// isInProc reports whether a path is in /proc. There /dev/stdout ends in a link
// that may lead to no name, and nobody can lay another.
func isInProc(path string) bool { return strings.HasPrefix(path, "/proc/") }
