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

// killAtWrite kills the daemon as soon as it has written to a file of the state
// folder, which provoke is to bring about. provoke is repeated until then.
func (a appliance) killAtWrite(t *testing.T, name string, provoke func()) {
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
		for deadline := time.Now().Add(testenv.Patience); time.Now().Before(deadline); {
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

func (a appliance) wantNoLitter(t *testing.T) {
	t.Helper()
	names, err := a.StateFiles()
	testenv.Check(t, err)
	if !slices.Equal(names, []string{"cache.db", "data.db"}) {
		t.Errorf("the state folder holds %v", names)
	}
}

func TestSIGKILLDuringARestoreLeavesAllOrNothing(t *testing.T) {
	const zones = 10
	a := newAppliance(t).start(t)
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
		if acknowledged || gist(reply) == fmt.Sprint("NOERROR aa 10.0.0.", other) {
			restored = other
		}
		for n := range zones {
			a.want(t, fmt.Sprint("www.z", n, ". A"), fmt.Sprint("NOERROR aa 10.0.0.", restored))
		}
	}
	a.wantNoLitter(t)
}

func TestSIGKILLDuringCompactionLosesNothingAndLeavesNoLitter(t *testing.T) {
	const flushed = "www.unsigned.example"
	a := newAppliance(t, scriptsFor("dyn")).start(t)
	a.storeSamples(t)
	a.want(t, flushed+". A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.restart(t, syscall.SIGINT)
	a.do(t, "cache", "flush", flushed)
	testenv.Check(t, a.Stop(syscall.SIGINT))

	// The kill may come too late, so it is repeated until it has left a draft.
	testenv.Eventually(t, "a kill within a compaction", func() bool {
		a.start(t, testenv.Config{"cache": testenv.Config{"compact_interval": 1, "compact_threshold": 0.01}})
		a.killAtWrite(t, "cache.db.new", func() { _, _ = a.CLI("cache", "flush", "other.example") }) // frees pages
		_, err := os.Stat(filepath.Join(a.StateDir, "cache.db.new"))
		return err == nil
	})
	a.start(t, testenv.Config{"cache": nil}).awaitWarm(t)
	a.wantNoLitter(t)
	a.refuses(t, []string{"cache", "lookup", flushed}, "not cached")
	wantWords(t, a.do(t, "cache", "lookup", "www.unsigned.test"), "192.0.2.1")
	a.wantSamples(t, "killed")
}
