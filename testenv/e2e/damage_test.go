package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

// eachDamage puts damaged versions of a file in its place, one for each call of try.
func (a fixture) eachDamage(t *testing.T, path string, try func(damaged []byte)) {
	t.Helper()
	whole, err := os.ReadFile(path)
	testenv.Check(t, err)
	for _, damage := range []testenv.Damage{
		testenv.Truncate(0), testenv.Truncate(0.1), testenv.Truncate(0.5),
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
	a := newFixture(t, scriptsFor("dyn")).start(t)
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
	a := newFixture(t)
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
	a := newFixture(t, scriptsFor("dyn")).start(t)
	a.storeSamples(t)
	for _, name := range []string{"cache.db", "data.db"} {
		testenv.Check(t, a.Edge.Damage(filepath.Join(a.StateDir, name), testenv.Truncate(0)))
	}
	a.wantSamples(t, "cut")
	testenv.Check(t, a.AwaitLog("cache.db.damaged"))
	a.refuses(t, []string{"zone", "add", "office"}, "data.db is damaged")
	a.refuses(t, []string{"reload"}, "data.db is damaged")
	a.wantSamples(t, "later")
	testenv.Check(t, a.Stop(syscall.SIGINT))
}

func TestDamagedBackupsAndDumpsChangeNothing(t *testing.T) {
	a := newFixture(t, scriptsFor("dyn")).start(t)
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

// killAtWrite kills the daemon as soon as it has written to a file of the state
// folder, which provoke is to bring about. provoke is repeated until then.
func (a fixture) killAtWrite(t *testing.T, name string, provoke func()) {
	t.Helper()
	events, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	testenv.Check(t, err)
	defer unix.Close(events)
	_, err = unix.InotifyAddWatch(events, a.StateDir, unix.IN_MODIFY)
	testenv.Check(t, err)

	var killer errgroup.Group
	killer.Go(func() error {
		defer a.Kill()
		// To be in time on a busy machine, it waits on an urgent thread, which ends with it.
		runtime.LockOSThread()
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20) // without the right to, it is late more often
		buf := make([]byte, 4096)
		for deadline := time.Now().Add(testenv.WaitTimeout); time.Now().Before(deadline); {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(events), Events: unix.POLLIN}}, 1000) // the read tells
			if n, err := unix.Read(events, buf); err == nil && bytes.Contains(buf[:n], []byte(name+"\x00")) {
				return nil
			}
		}
		return fmt.Errorf("%s was never written", name)
	})
	for !a.Exited() {
		provoke()
	}
	testenv.Check(t, killer.Wait())
}

func (a fixture) wantNoTempFiles(t *testing.T) {
	t.Helper()
	names, err := a.StateFiles()
	testenv.Check(t, err)
	if !slices.Equal(names, []string{"cache.db", "data.db"}) {
		t.Errorf("the state folder holds %v", names)
	}
}

func TestSIGKILLDuringARestoreLeavesAllOrNothing(t *testing.T) {
	const zones = 10
	a := newFixture(t).start(t)
	client := control.NewClient(a.ControlSocket)
	var backups [2]bytes.Buffer
	for i := range backups {
		for n := range zones {
			text := fmt.Sprintf("www A 10.0.0.%d\n", i)
			for filler := range 100 {
				text += fmt.Sprintf("n%d TXT %0200d\n", filler, i)
			}
			_, err := client.ImportZone(t.Context(), fmt.Sprint("z", n), "", "zone", strings.NewReader(text))
			testenv.Check(t, err)
		}
		testenv.Check(t, client.Backup(t.Context(), &backups[i]))
	}
	restored := 1
	for range 4 {
		acknowledged := false
		other := 1 - restored
		a.killAtWrite(t, "data.db", func() {
			if client.Restore(t.Context(), bytes.NewReader(backups[other].Bytes())) == nil {
				acknowledged = true
			}
		})
		a.start(t)
		reply, err := a.try("www.z0. A")
		testenv.Check(t, err)
		if acknowledged || summary(reply) == fmt.Sprint("NOERROR aa 10.0.0.", other) {
			restored = other
		}
		for n := range zones {
			a.want(t, fmt.Sprint("www.z", n, ". A"), fmt.Sprint("NOERROR aa 10.0.0.", restored))
		}
	}
	a.wantNoTempFiles(t)
}

func TestSIGKILLDuringCompactionLosesNothingAndLeavesNoTempFile(t *testing.T) {
	const flushed = "www.unsigned.example"
	a := newFixture(t, scriptsFor("dyn")).start(t)
	a.storeSamples(t)
	a.want(t, flushed+". A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.restart(t, syscall.SIGINT)
	a.do(t, "cache", "flush", flushed)
	testenv.Check(t, a.Stop(syscall.SIGINT))

	// The kill may come too late, so it is repeated until it has left the temporary file.
	testenv.Eventually(t, "a kill within a compaction", func() bool {
		a.start(t, testenv.Config{"cache": testenv.Config{"compact_interval": 1, "compact_threshold": 0.01}})
		a.killAtWrite(t, "cache.db.new", func() { _, _ = a.CLI("cache", "flush", "other.example") }) // frees pages
		_, err := os.Stat(filepath.Join(a.StateDir, "cache.db.new"))
		return err == nil
	})
	a.start(t, testenv.Config{"cache": nil}).awaitWarm(t)
	a.wantNoTempFiles(t)
	a.refuses(t, []string{"cache", "lookup", flushed}, "not cached")
	wantWords(t, a.do(t, "cache", "lookup", "www.unsigned.test"), "192.0.2.1")
	a.wantSamples(t, "killed")
}
