package e2e

import (
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestWithoutCapabilitiesItSaysWhyAndAnswers(t *testing.T) {
	a := newFixture(t, testenv.XDP("auto"), testenv.Config{"rate_limit": testenv.Config{"queries_per_second": 0.01, "burst": 2}})
	a.Unprivileged = true
	testenv.Check(t, a.start(t).AwaitLog("serving"))
	wantWords(t, a.Log(), "userspace", "CAP_BPF")
	wantWords(t, a.do(t, "status"), "userspace", "CAP_BPF")

	const question, found = "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	a.want(t, question, found)
	a.want(t, question, found)
	a.wantSilence(t, question)
	a.wantSilence(t, question, testenv.From(testenv.Denied4))
	a.want(t, question, found, testenv.IPv6)

	testenv.Check(t, a.Stop(syscall.SIGINT))
	testenv.Check(t, a.Configure(testenv.XDP("generic")))
	if err := a.Start(); err == nil {
		t.Fatal("it runs without the mode that the config insists on")
	}
	wantWords(t, a.Log(), "CAP_BPF", "xdp.mode")
}

func TestAutoFallsBackForEachDevice(t *testing.T) {
	a := newFixture(t).start(t, testenv.Config{"xdp": testenv.Config{"interfaces": []string{"nosuch0", testenv.EdgeDevice}}})
	modes := map[string]string{}
	for _, device := range a.status(t).XDP.Interfaces {
		if modes[device.Name] = device.Mode; device.Reason == "" {
			t.Errorf("%s is in %s mode for no reason", device.Name, device.Mode)
		}
	}
	if modes["nosuch0"] != "userspace" || modes[testenv.EdgeDevice] != "generic" {
		t.Errorf("got %v", modes)
	}
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
}

func TestTakenPortNamesItsOwner(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	holder, err := a.Edge.ListenUDP(netip.AddrPortFrom(testenv.Edge4, 53))
	testenv.Check(t, err)
	defer holder.Close()
	a.wantStartFailure(t, "10.53.0.1:53", strconv.Itoa(os.Getpid()), "listen")
	a.wantNoProgram(t)
}

func TestSecondInstanceLeavesTheFirstAlone(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"))
	a.wantStartFailure(t, strconv.Itoa(a.Pid()))
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	if pid := a.status(t).PID; pid != a.Pid() {
		t.Errorf("process %d has the control socket, want %d", pid, a.Pid())
	}
}

func TestBadConfigNamesEveryMistake(t *testing.T) {
	a := newFixture(t)
	a.file(t, "config.json", "{\n  // a comment\n  \"cache\": {\"szie\": 1},\n  \"port\": 70000,\n}")
	for _, command := range [][]string{{"run"}, {"config", "check"}} {
		a.refuses(t, command, "config.json:3", "szie", `"size"`, "config.json:4", "port")
	}
}

// This is the command of "make run".
func TestRunsWithNoConfigAndNoRoot(t *testing.T) {
	a := newFixture(t)
	testenv.Check(t, a.DisconnectUplink()) // the built-in roots are not in this network
	testenv.Check(t, os.Chown(a.Dir, testenv.Nobody, testenv.Nobody))
	launch := func(args ...string) *testenv.Process {
		cmd := &exec.Cmd{Args: append([]string{"shortstop"}, args...), Dir: a.Dir, Env: []string{"HOME=" + a.Dir}}
		testenv.Check(t, a.RunAs(cmd, testenv.Nobody))
		process, err := a.Edge.Start(cmd)
		testenv.Check(t, err)
		return process
	}

	daemon := launch("run", "--listen", "127.0.0.1:5353")
	testenv.Check(t, daemon.AwaitLog("serving"))
	local := func(q *testenv.Query) { q.Host, q.To = a.Edge, netip.MustParseAddrPort("127.0.0.1:5353") }
	a.want(t, "localhost. A", "NOERROR aa 127.0.0.1", local)
	if reply := a.want(t, "www.example. A", "SERVFAIL", local); testenv.ExtendedError(reply) == nil {
		t.Errorf("want a cause, got\n%v", reply)
	}
	status := launch("status")
	testenv.Check(t, status.Wait())
	wantWords(t, status.Log(), "127.0.0.1:5353")
	testenv.Check(t, daemon.Stop(syscall.SIGINT))
}
