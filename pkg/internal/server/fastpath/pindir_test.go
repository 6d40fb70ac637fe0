package fastpath

import "testing"

func TestAClaimLastsUntilItsRelease(t *testing.T) {
	dir := t.TempDir()
	if dirIsLocked(dir) || dirIsLocked(dir+"/missing") {
		t.Error("claimed by nobody")
	}
	release, err := lockDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	if !dirIsLocked(dir) {
		t.Error("the claim does not show")
	}
	if release(); dirIsLocked(dir) {
		t.Error("the claim outlasts its release")
	}
}
