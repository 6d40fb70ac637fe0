package fastpath

import "testing"

func TestDirIsLockedUntilItsRelease(t *testing.T) {
	dir := t.TempDir()
	if dirIsLocked(dir) || dirIsLocked(dir+"/missing") {
		t.Error("locked by nobody")
	}
	release, err := lockDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	if !dirIsLocked(dir) {
		t.Error("the lock does not show")
	}
	if release(); dirIsLocked(dir) {
		t.Error("the lock outlasts its release")
	}
}
