package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	hotNames  = 20
	hotAnswer = "NOERROR ad 192.0.2.2"
)

func hotQuestion(i int) string { return fmt.Sprintf("hot%d.wild.alg13.example. A", i%hotNames) }

func newWarmKernel(t *testing.T, configs ...testenv.Config) fixture {
	t.Helper()
	return newFixture(t, testenv.XDP("generic")).warmKernel(t, configs...)
}

// warmKernel starts a daemon whose kernel cache is the only place from which a successor can learn the hot names.
func (a fixture) warmKernel(t *testing.T, configs ...testenv.Config) fixture {
	t.Helper()
	a.start(t, testenv.Config{"cache": testenv.Config{"persist": false}, "xdp": testenv.Config{"linger": 600}}.With(configs...))
	for i := range hotNames {
		a.want(t, hotQuestion(i), hotAnswer)
	}
	testenv.Eventually(t, "the hot names in the kernel", func() bool { return a.status(t).XDP.Entries >= hotNames })
	testenv.Check(t, a.DisconnectUplink())
	return a
}

// underSteadyLoad asks for the hot names, each query once, from before disturb until after it.
func (a fixture) underSteadyLoad(t *testing.T, disturb func()) {
	t.Helper()
	var answered atomic.Int64
	var done atomic.Bool
	result := make(chan error, 1)
	go func() {
		defer close(result)
		for i := 0; !done.Load(); i++ {
			if reply, err := a.try(hotQuestion(i)); err != nil || summary(reply) != hotAnswer {
				result <- fmt.Errorf("query %d: %w\n%v", i, err, reply)
				return
			}
			answered.Add(1)
			time.Sleep(time.Millisecond)
		}
	}()
	round := func() {
		goal := answered.Load() + hotNames
		testenv.Eventually(t, "a round of answers", func() bool { return answered.Load() > goal || len(result) > 0 })
	}
	defer done.Store(true)
	round()
	disturb()
	round()
	done.Store(true)
	testenv.Check(t, <-result)
}

// launch starts cmd as the daemon, for settings that Daemon.Start lacks.
func (a fixture) launch(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	var err error
	a.Process, err = a.Edge.Start(cmd)
	testenv.Check(t, err)
	testenv.Eventually(t, "the daemon's status", func() bool { _, err := a.CLI("status"); return err == nil || a.Exited() })
}

func (a fixture) runCommand(env ...string) *exec.Cmd {
	cmd := a.Command("run")
	cmd.Env = append(os.Environ(), env...)
	return cmd
}

func (a fixture) wantPinnedMaps(t *testing.T, want int) {
	t.Helper()
	got, err := testenv.On(a.Edge, func() ([]string, error) { return filepath.Glob(a.PinDir + "/programs/*") })
	if err != nil || len(got) != want {
		t.Errorf("got the pinned caches %q, %v; want %d", got, err, want)
	}
}

func TestRestartsLoseNoHotQuery(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"generic", "native"} {
		t.Run(mode, func(t *testing.T) {
			a := newWarmKernel(t, testenv.XDP(mode))
			a.underSteadyLoad(t, func() {
				testenv.Check(t, a.Restart(syscall.SIGKILL))
				testenv.Check(t, a.Restart(syscall.SIGTERM))
				for _, entries := range []int{2000, 300_000} {
					testenv.Check(t, a.Configure(testenv.Config{"xdp": testenv.Config{"cache_entries": entries}, "log_level": "debug"}))
					testenv.Check(t, a.Restart(syscall.SIGKILL))
				}
			})
			if status := a.status(t); status.Queries.UDP != 0 || status.XDP.Hits == 0 {
				t.Errorf("want all answers from the kernel, got %+v", status)
			}
			a.wantPinnedMaps(t, 1)
			testenv.Check(t, a.Stop(syscall.SIGINT))
			a.wantPinnedMaps(t, 0)
		})
	}
}

func TestUpgradeLosesNoHotQuery(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	const release = "v99.0.0"
	next := filepath.Join(a.Dir, "next")
	build := exec.Command("go", "build", "-buildvcs=false", "-o", next,
		"-ldflags=-s -X github.com/shortstop-dns/shortstop/pkg/internal/sys/process.release="+release, "../../cmd/shortstop")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	a.warmKernel(t)
	a.underSteadyLoad(t, func() {
		testenv.Check(t, a.Stop(syscall.SIGTERM))
		a.launch(t, testenv.Command(next, "run", "--config", a.ConfigFile))
	})
	if status := a.status(t); status.Version != release || status.Queries.UDP != 0 {
		t.Errorf("want %s, and all answers from the kernel; got %+v", release, status)
	}
}

func TestKernelStopsAnsweringWhenTheLeaseRunsOut(t *testing.T) {
	a := newWarmKernel(t, testenv.Config{"xdp": testenv.Config{"linger": 1}})
	a.Kill()
	testenv.Eventually(t, "the end of the lease", func() bool { _, err := a.try(hotQuestion(0), testenv.Within(briefWait)); return err != nil })
	if got := a.start(t).status(t).XDP.Entries; got != 0 {
		t.Errorf("%d answers came back", got)
	}
}

func TestChangesWhileDownAreNotOverruledByAdoption(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testing.T, fixture){
		"config": func(t *testing.T, a fixture) { testenv.Check(t, a.Configure(testenv.Config{"hide_ttl": true})) },
		"hosts":  func(t *testing.T, a fixture) { a.file(t, "hosts", "10.0.0.2 printer.lan") },
		"list":   func(t *testing.T, a fixture) { a.file(t, "list", "wild.alg13.example") },
		"stored": func(t *testing.T, a fixture) { a.do(t, "zone", "add", "corp.") },
		"lost data.db": func(t *testing.T, a fixture) {
			a.start(t).do(t, "zone", "add", "corp.")
			a.wantFromKernel(t, "printer.lan. A", "NOERROR aa 10.0.0.1")
			a.Kill()
			testenv.Check(t, os.Remove(filepath.Join(a.StateDir, "data.db")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := newFixture(t, testenv.XDP("generic"), testenv.Config{"hosts_files": []string{"hosts"}, "blocking": testenv.Config{"lists": []string{"list"}}})
			a.file(t, "hosts", "10.0.0.1 printer.lan")
			a.file(t, "list", "ads.example")
			a.warmKernel(t).Kill()
			change(t, a)
			if got := a.start(t).status(t).XDP.Entries; got != 0 {
				t.Errorf("%d answers were adopted", got)
			}
		})
	}
}

func TestAdoptionFollowsChangesOfTheRunningDaemon(t *testing.T) {
	a := newWarmKernel(t)
	a.do(t, "cache", "flush", "hot0.wild.alg13.example.")
	a.do(t, "zone", "add", "corp.")
	a.do(t, "record", "add", "corp.", "www A 10.0.0.1")
	a.wantFromKernel(t, "www.corp. A", "NOERROR aa 10.0.0.1")
	a.do(t, "record", "delete", "corp.", "www")
	testenv.Check(t, a.Restart(syscall.SIGKILL))

	testenv.Check(t, a.Freeze())
	a.want(t, hotQuestion(1), hotAnswer)
	a.wantSilence(t, hotQuestion(0))
	a.wantSilence(t, "www.corp. A")
	testenv.Check(t, a.Thaw())
	a.do(t, "cache", "flush", "hot1.wild.alg13.example.") // which the daemon's own cache has never held
	testenv.Check(t, a.Freeze())
	a.wantSilence(t, hotQuestion(1))
}

func TestRunningDaemonKeepsItsBPFLink(t *testing.T) {
	a := newWarmKernel(t)
	for _, devices := range [][]string{{testenv.EdgeDevice}, {}} {
		other := a.Shortstop(t, testenv.Config{"listen": []string{"10.53.0.1:5353"}, "xdp": testenv.Config{"pin_dir": a.PinDir, "interfaces": devices}})
		if len(devices) > 0 {
			testenv.Check(t, other.AwaitLog("still running"))
		}
		testenv.Check(t, other.Stop(syscall.SIGINT))
		a.wantFromKernel(t, hotQuestion(0), hotAnswer)
	}
}

func TestDevicesAndAddressesAreFollowed(t *testing.T) {
	const device, peer = "spare0", "spare1"
	a := newFixture(t, testenv.Config{"listen": []string{"0.0.0.0:53"}, "xdp": testenv.Config{"mode": "generic"}})
	a.ReadyAt = netip.AddrPortFrom(testenv.Edge4, 53)
	plugIn := func() { testenv.Check(t, a.Edge.Connect(device, a.Client, peer)) }
	wantHitsOn := func(subnet int) {
		own := netip.MustParsePrefix(fmt.Sprintf("10.55.%d.1/24", subnet))
		testenv.Check(t, a.Edge.AddAddr(device, own))
		testenv.Check(t, a.Client.AddAddr(peer, netip.PrefixFrom(own.Addr().Next(), own.Bits())))
		a.wantFromKernel(t, hotQuestion(0), hotAnswer, testenv.To(own.Addr()))
	}
	plugIn()
	a.start(t, testenv.Config{"xdp": testenv.Config{"interfaces": []string{device}}})
	wantHitsOn(1)
	wantHitsOn(2)
	link, err := a.Edge.Netlink.LinkByName(device)
	testenv.Check(t, err)
	testenv.Check(t, a.Edge.Netlink.LinkDel(link))
	testenv.Eventually(t, "the loss of the device", func() bool { return !a.status(t).XDP.Active })
	plugIn()
	wantHitsOn(3)

	a.reload(t, testenv.XDP("generic"))
	a.wantFromKernel(t, hotQuestion(0), hotAnswer)
	if got := a.status(t).XDP.Interfaces; len(got) != 1 || got[0].Name != testenv.EdgeDevice {
		t.Errorf("after the reload: %+v", got)
	}
}
