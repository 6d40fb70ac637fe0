package safefile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv/need"
)

func layOut(t *testing.T) string {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for link, target := range map[string]string{"relative": "real", "absolute": dir + "/relative/deep", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestOwnLinksAreFollowed(t *testing.T) {
	dir := layOut(t)
	for path, want := range map[string]string{"/missing/file": "/missing/file", "/relative": "/real", "/absolute/file": "/real/deep/file"} {
		if got, err := Resolve(dir + path); got != dir+want || err != nil {
			t.Errorf("%s: got %q, %v", path, got, err)
		}
	}
	if got, err := Resolve(dir + "/loop"); err == nil {
		t.Errorf("a loop gave %q", got)
	}
}

func TestRootFollowsNoLinkOfAnotherUser(t *testing.T) {
	need.Root(t)
	dir := layOut(t)
	if err := os.Lchown(dir+"/relative", 65534, 65534); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{"/relative", "/relative/file", "/absolute"} {
		if got, err := Resolve(dir + path); err == nil || !strings.Contains(err.Error(), "user 65534") {
			t.Errorf("%s: got %q, %v", path, got, err)
		}
	}
}
