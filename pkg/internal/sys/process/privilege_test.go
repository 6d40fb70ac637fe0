package process

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestGiveSparesWhatIsNotOurs(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	target, err := FindTarget("4711", "", "")
	err = errors.Join(err,
		os.WriteFile(at("own"), nil, 0o600), os.WriteFile(at("pointed at"), nil, 0o600), os.WriteFile(at("linked to"), nil, 0o600),
		os.Symlink(at("pointed at"), at("symlink")), os.Link(at("linked to"), at("hard link")),
		os.Mkdir(at("tmp"), 0o700), os.Chmod(at("tmp"), 0o777|os.ModeSticky))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]uint32{"own": 4711, "symlink": 0, "hard link": 0, "tmp": 0} {
		var stat syscall.Stat_t
		if err := errors.Join(target.Give(at(name)), syscall.Stat(at(name), &stat)); err != nil || stat.Uid != want || stat.Gid != want {
			t.Errorf("%s belongs to %d:%d, %v", name, stat.Uid, stat.Gid, err)
		}
	}
}
