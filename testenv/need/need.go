// Package need skips a test that the machine cannot run, and says what is lacking.
//
// With CI=true in the environment the test fails instead, so that a green CI
// run means that every test ran.
package need

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Root ends the test unless it runs as root.
func Root(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Lack(tb, "root (try `sudo make test`)")
	}
}

// Program ends the test unless program is installed, and returns its path.
func Program(tb testing.TB, program, debianPackage string) string {
	tb.Helper()
	path, err := Find(program)
	if err != nil {
		Lack(tb, fmt.Sprintf("%s (Debian package %s)", program, debianPackage))
	}
	return path
}

// Lack ends a test that has found something else missing, such as a kernel feature.
func Lack(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("needs %s, and CI skips nothing", what)
		return
	}
	// Without -v, go test is silent about skips; make test prints this file.
	if log, err := os.OpenFile(os.Getenv("SKIP_LOG"), os.O_WRONLY|os.O_APPEND, 0); err == nil {
		fmt.Fprintln(log, "skipped for lack of", what)
		log.Close()
	}
	tb.Skipf("needs %s", what)
}

// Find is exec.LookPath that also looks in /usr/sbin, which holds name servers
// and is missing from most users' PATH.
func Find(program string) (string, error) {
	path, err := exec.LookPath(program)
	if err == nil {
		return path, nil
	}
	if path, sbinErr := exec.LookPath(filepath.Join("/usr/sbin", program)); sbinErr == nil {
		return path, nil
	}
	return "", err
}
