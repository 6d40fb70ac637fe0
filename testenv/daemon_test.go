package testenv_test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestDaemonStartsAndRestarts(t *testing.T) {
	env := newBare(t)
	d := env.Shortstop(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		testenv.Check(t, d.Restart(signal))
		if reply := env.Ask(t, ".", dns.TypeSOA, testenv.IPv6); !reply.AuthenticatedData {
			t.Errorf("after %v, want the test root's SOA with AD; got\n%v", signal, reply)
		}
	}
	var status map[string]any
	if err := d.JSON(&status, "status"); err != nil || len(status) == 0 {
		t.Errorf("got status %v, %v", status, err)
	}
}

func TestDaemonThatCannotStartShowsItsLog(t *testing.T) {
	_, err := newBare(t).StartDaemon(testenv.Config{"no_such_key": 1})
	if err == nil || !strings.Contains(err.Error(), "no_such_key") {
		t.Errorf("want the daemon's complaint, got %v", err)
	}
}

func TestUnprivilegedDaemonHasNoCapabilities(t *testing.T) {
	d, err := newBare(t).NewDaemon()
	testenv.Check(t, err)
	d.Unprivileged = true
	testenv.Check(t, d.Start())

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Pid()))
	testenv.Check(t, err)
	if !strings.Contains(string(status), "CapPrm:\t0000000000000000") {
		t.Errorf("got\n%s", status)
	}
}
