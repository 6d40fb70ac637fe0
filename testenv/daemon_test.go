package testenv_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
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

func TestDiskFailsAndRecoversOnTheEdgeAlone(t *testing.T) {
	env := newBare(t)
	d, err := env.NewDaemon()
	testenv.Check(t, err)
	disk, err := d.MountDisk(1 << 20)
	testenv.Check(t, err)
	for _, step := range []struct {
		file   string
		change func() error
		want   error
	}{
		{"full", disk.Fill, syscall.ENOSPC},
		{"freed", disk.Free, nil},
		{"read-only", disk.MakeReadOnly, syscall.EROFS},
		{"writable", disk.MakeWritable, nil},
		{"in use", d.Start, nil},
		{"read-only in use", disk.MakeReadOnly, syscall.EPERM},
		{"writable in use", disk.MakeWritable, nil},
	} {
		testenv.Check(t, step.change())
		err := env.Edge.Do(func() error { return os.WriteFile(filepath.Join(d.StateDir, step.file), []byte("text"), 0o600) })
		if !errors.Is(err, step.want) {
			t.Errorf("%s: got %v, want %v", step.file, err, step.want)
		}
	}
	if outside, err := os.ReadDir(d.StateDir); len(outside) > 0 || err != nil {
		t.Errorf("the machine sees %v, %v", outside, err)
	}
}
