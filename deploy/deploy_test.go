// Package deploy has only tests: quick ones of what `make test-install` tries in full.
package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func glob(t *testing.T, patterns ...string) (files []string) {
	t.Helper()
	for _, pattern := range patterns {
		found, err := filepath.Glob(pattern)
		if len(found) == 0 {
			t.Fatalf("no file matches %s (%v)", pattern, err)
		}
		files = append(files, found...)
	}
	return files
}

// systemd only warns of a setting that it can't read, and runs without it.
func TestSystemdReadsEverySetting(t *testing.T) {
	need.Program(t, "systemd-analyze", "systemd")
	installed := strings.NewReplacer("/usr/bin/shortstop", "/bin/true", "/usr/local/bin/shortstop-anycast", "/bin/true")
	dir := t.TempDir()
	args := []string{"verify", "--man=no", "--recursive-errors=no"}
	for _, unit := range glob(t, "*/*.service", "*/*.socket") {
		text, err := os.ReadFile(unit)
		testenv.Check(t, err)
		path := filepath.Join(dir, filepath.Base(unit))
		testenv.Check(t, os.WriteFile(path, []byte(installed.Replace(string(text))), 0o644))
		args = append(args, path)
	}
	if out, err := exec.Command("systemd-analyze", args...).CombinedOutput(); err != nil || strings.Contains(string(out), "shortstop") {
		t.Errorf("systemd-analyze verify: %v\n%s", err, out)
	}
}

func TestScriptsParse(t *testing.T) {
	for _, script := range glob(t, "package/deb/*", "package/rpm/*", "anycast/shortstop-anycast") {
		if out, err := exec.Command("sh", "-n", script).CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", script, err, out)
		}
	}
}
