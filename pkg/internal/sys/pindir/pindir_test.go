package pindir

import "testing"

func TestAClaimLastsUntilItsRelease(t *testing.T) {
	dir := t.TempDir()
	if Claimed(dir) || Claimed(dir+"/missing") {
		t.Error("claimed by nobody")
	}
	release, err := Claim(dir)
	if err != nil {
		t.Fatal(err)
	}
	if !Claimed(dir) {
		t.Error("the claim does not show")
	}
	if release(); Claimed(dir) {
		t.Error("the claim outlasts its release")
	}
}
