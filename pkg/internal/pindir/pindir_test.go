package pindir

import "testing"

func TestOnlyAnUnclaimedFolderIsTidied(t *testing.T) {
	dir := t.TempDir()
	tidied := func(dir string) bool {
		devices, _ := IfUnclaimed(dir, func() ([]string, error) { return []string{"eth0"}, nil })
		return devices != nil
	}
	releaseFirst, _ := Claim(dir)
	releaseSecond, _ := Claim(dir)
	if releaseFirst(); tidied(dir) {
		t.Error("tidied a folder that is claimed")
	}
	if releaseSecond(); !tidied(dir) {
		t.Error("did not tidy a folder that was released")
	}
	if tidied(dir + "/absent") {
		t.Error("tidied a folder that does not exist")
	}
}
