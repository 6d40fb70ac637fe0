package safefile

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestLinkThatIsSwappedInIsNotFollowed(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	testenv.Check(t, os.Mkdir(dir+"/logs", 0o700))
	testenv.Check(t, os.Mkdir(dir+"/private", 0o700))
	testenv.Check(t, os.Symlink("private", dir+"/link"))
	testenv.Check(t, os.Lchown(dir+"/link", 65534, 65534))
	var swapper sync.WaitGroup
	t.Cleanup(swapper.Wait)
	swapper.Go(func() {
		for t.Context().Err() == nil && unix.Renameat2(unix.AT_FDCWD, dir+"/logs", unix.AT_FDCWD, dir+"/link", unix.RENAME_EXCHANGE) == nil {
		}
	})
	for range 5000 {
		if file, err := OpenFile(dir+"/logs/queries", os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
			file.Close()
		}
		if folder, err := OpenFolder(dir+"/logs/state", 0o700); err == nil {
			folder.Close()
		}
		if folder, err := OpenFolder(dir+"/logs", 0o700); err == nil {
			testenv.Check(t, folder.WriteFile("data.db", nil, 0o600))
			folder.Close()
		}
	}
	if made, err := os.ReadDir(dir + "/private"); len(made) > 0 || err != nil {
		t.Errorf("made through the link: %v, %v", made, err)
	}
}

func TestDescriptorsOpenByTheirNames(t *testing.T) {
	reader, writer, err := os.Pipe()
	testenv.Check(t, err)
	defer reader.Close()
	file, err := OpenFile(fmt.Sprint("/dev/fd/", writer.Fd()), os.O_WRONLY|os.O_CREATE, 0o600)
	testenv.Check(t, err)
	fmt.Fprint(file, "text")
	file.Close()
	writer.Close()
	if got, err := io.ReadAll(reader); string(got) != "text" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestChmodSocketChangesNothingElse(t *testing.T) {
	dir := t.TempDir()
	socket, err := net.Listen("unix", dir+"/socket")
	testenv.Check(t, err)
	defer socket.Close()
	testenv.Check(t, os.WriteFile(dir+"/file", nil, 0o600))
	testenv.Check(t, os.Symlink("file", dir+"/link"))
	for name, want := range map[string]os.FileMode{"/socket": 0o660, "/file": 0o600, "/link": 0o600} {
		err := ChmodSocket(dir+name, 0o660)
		if info, _ := os.Stat(dir + name); info.Mode().Perm() != want || (err == nil) != (name == "/socket") {
			t.Errorf("%s has mode %v after %v", name, info.Mode(), err)
		}
	}
}

func layOut(t *testing.T) string {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testenv.Check(t, err)
	for link, target := range map[string]string{"relative": "real", "absolute": dir + "/relative/deep", "loop": "loop"} {
		testenv.Check(t, os.Symlink(target, filepath.Join(dir, link)))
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
	testenv.Check(t, os.Lchown(dir+"/relative", 65534, 65534))
	for _, path := range []string{"/relative", "/relative/file", "/absolute"} {
		if got, err := Resolve(dir + path); err == nil || !strings.Contains(err.Error(), "user 65534") {
			t.Errorf("%s: got %q, %v", path, got, err)
		}
	}
}
