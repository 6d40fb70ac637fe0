package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

// eachDamage puts damaged versions of a file in its place, one for each call of try.
func (a appliance) eachDamage(t *testing.T, path string, try func(damaged []byte)) {
	t.Helper()
	whole, err := os.ReadFile(path)
	testenv.Check(t, err)
	for _, damage := range []testenv.Damage{
		testenv.Cut(0), testenv.Cut(0.1), testenv.Cut(0.5),
		testenv.FlipBits(1, 1), testenv.FlipBits(1, 2), testenv.FlipBits(5, 3), testenv.FlipBits(100, 4),
	} {
		testenv.Check(t, os.WriteFile(path, whole, 0o600))
		testenv.Check(t, a.Edge.Damage(path, damage))
		damaged, err := os.ReadFile(path)
		testenv.Check(t, err)
		try(damaged)
	}
}

// Damage may fall on a page that is no longer in use, and then does no harm.
func TestDamagedDataIsServedWholeOrLeftUntouched(t *testing.T) {
	a := newAppliance(t, scriptsFor("dyn")).start(t)
	a.storeSamples(t)
	testenv.Check(t, a.Stop(syscall.SIGINT))
	path := filepath.Join(a.StateDir, "data.db")
	a.eachDamage(t, path, func(damaged []byte) {
		if a.Start() == nil {
			a.wantSamples(t, "whole")
			testenv.Check(t, a.Stop(syscall.SIGINT))
			return
		}
		wantWords(t, a.Log(), "data.db", "shortstop restore")
		if left, err := os.ReadFile(path); err != nil || !bytes.Equal(left, damaged) {
			t.Errorf("the damaged file was changed (%v)", err)
		}
	})
}

func TestDamagedCacheChangesNoAnswer(t *testing.T) {
	a := newAppliance(t)
	ask := func([]byte) {
		a.start(t).awaitWarm(t)
		a.want(t, "alias.alg13.example. A", "NOERROR ad www.alg13.example. 192.0.2.1")
		a.want(t, "missing.nsec3.example. A", "NXDOMAIN ad")
		a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
		testenv.Check(t, a.Stop(syscall.SIGINT))
	}
	ask(nil)
	a.eachDamage(t, filepath.Join(a.StateDir, "cache.db"), ask)
}

func TestFilesCutUnderARunningDaemonChangeNoAnswer(t *testing.T) {
	a := newAppliance(t, scriptsFor("dyn")).start(t)
	a.storeSamples(t)
	for _, name := range []string{"cache.db", "data.db"} {
		testenv.Check(t, a.Edge.Damage(filepath.Join(a.StateDir, name), testenv.Cut(0)))
	}
	a.wantSamples(t, "cut")
	testenv.Check(t, a.AwaitLog("cache.db.damaged"))
	a.refuses(t, []string{"zone", "add", "office"}, "data.db is damaged")
	a.refuses(t, []string{"reload"}, "data.db is damaged")
	a.wantSamples(t, "later")
	testenv.Check(t, a.Stop(syscall.SIGINT))
}

func TestDamagedBackupsAndDumpsChangeNothing(t *testing.T) {
	a := newAppliance(t, scriptsFor("dyn")).start(t)
	backup, dump := filepath.Join(a.Dir, "backup"), filepath.Join(a.Dir, "dump")
	a.do(t, "zone", "add", "lan", "www A 10.0.0.9")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.do(t, "backup", backup)
	a.do(t, "cache", "dump", dump)
	a.do(t, "zone", "delete", "lan")
	a.storeSamples(t)
	a.do(t, "cache", "flush", "--all")

	a.eachDamage(t, backup, func([]byte) { a.refuses(t, []string{"restore", backup}, "nothing was changed") })
	a.eachDamage(t, dump, func([]byte) { a.refuses(t, []string{"cache", "load", dump}, "nothing was loaded") })
	a.refuses(t, []string{"cache", "lookup", "www.unsigned.test"}, "not cached")
	a.wantSamples(t, "refused")
}
