package testenv

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// Binary returns the path of the shortstop under test: $SHORTSTOP if it is set,
// else this checkout's, built on the first call as a release is.
func Binary() (string, error) {
	if path := os.Getenv("SHORTSTOP"); path != "" {
		return filepath.Abs(path)
	}
	return buildOnce()
}

var buildOnce = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the checkout: %w (or set SHORTSTOP to a built binary)", err)
	}
	checkout := filepath.Dir(strings.TrimSpace(string(out)))
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	// A lasting path needs no clean-up, and spares the linker when nothing has changed.
	path := filepath.Join(cache, "shortstop-testenv", fmt.Sprintf("%.8x", sha256.Sum256([]byte(checkout))), "shortstop")

	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/shortstop")
	build.Dir, build.Env = checkout, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build shortstop in %s: %w\n%s", checkout, err, out)
	}
	return path, visitSources(checkout)
})

// visitSources lists the daemon's folders. go test notes what a test opens, and
// would otherwise repeat a cached result after the daemon has changed.
func visitSources(checkout string) error {
	for _, source := range []string{"cmd", "pkg", "go.mod"} {
		err := filepath.WalkDir(filepath.Join(checkout, source), func(_ string, _ fs.DirEntry, err error) error { return err })
		if err != nil {
			return err
		}
	}
	return nil
}
