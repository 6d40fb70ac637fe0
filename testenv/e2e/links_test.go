package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

// The daemon's user owns the state and pin folders, and root works in them too.
func TestRootIsNotLedAstrayByPlantedLinks(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	d, err := env.NewDaemon()
	testenv.Check(t, err)
	victims := t.TempDir()
	victim := filepath.Join(victims, "precious")
	testenv.Check(t, os.WriteFile(victim, []byte("keep me"), 0o600))
	testenv.Check(t, env.Edge.Do(func() error {
		for link, target := range map[string]string{filepath.Join(d.StateDir, "cache.db"): victim, filepath.Join(d.PinDir, "programs"): victims} {
			if err := os.MkdirAll(filepath.Dir(link), 0o700); err != nil {
				return err
			} else if err := os.Symlink(target, link); err != nil {
				return err
			} else if err := os.Lchown(link, 65534, 65534); err != nil {
				return err
			}
		}
		return nil
	}))

	if _, err := d.CLI("cache", "flush", "--all"); err == nil {
		t.Error("root opened the cache through the link")
	}
	_, err = d.CLI("detach", "--all")
	if text, readErr := os.ReadFile(victim); string(text) != "keep me" {
		t.Errorf("the file holds %.20q (%v); detach said %v", text, readErr, err)
	}
}
