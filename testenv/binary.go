package testenv

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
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
	checkout, output, err := buildDirs()
	if err != nil {
		return "", fmt.Errorf("%w (or set SHORTSTOP to a built binary)", err)
	}
	return build(checkout, filepath.Join(output, "shortstop"))
})

// buildDirs returns the checkout, and the folder for what is built of it. A
// lasting one needs no clean-up, and spares the linker when nothing has changed.
func buildDirs() (checkout, output string, err error) {
	module, err := goEnv("GOMOD")
	if err != nil {
		return "", "", fmt.Errorf("find the checkout: %w", err)
	}
	checkout = filepath.Dir(module)
	cache, err := os.UserCacheDir()
	return checkout, filepath.Join(cache, "shortstop-testenv", fmt.Sprintf("%.8x", sha256.Sum256([]byte(checkout)))), err
}

func goEnv(name string) (string, error) {
	out, err := exec.Command("go", "env", name).Output()
	return strings.TrimSpace(string(out)), err
}

func build(checkout, path string, flags ...string) (string, error) {
	cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", path}, flags, []string{"./cmd/shortstop"})...)
	cmd.Dir, cmd.Env = checkout, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build shortstop in %s: %w\n%s", checkout, err, out)
	}
	return path, visitSources(checkout)
}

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
