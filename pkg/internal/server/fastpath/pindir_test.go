package fastpath

import (
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestDirIsLockedUntilItsRelease(t *testing.T) {
	dir := t.TempDir()
	if dirIsLocked(dir) || dirIsLocked(dir+"/missing") {
		t.Error("locked by nobody")
	}
	release, err := lockDir(dir)
	testenv.Check(t, err)
	if !dirIsLocked(dir) {
		t.Error("the lock does not show")
	}
	if release(); dirIsLocked(dir) {
		t.Error("the lock outlasts its release")
	}
}
