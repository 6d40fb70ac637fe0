package fastpath

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func wantHeld(t *testing.T, want Mode) {
	t.Helper()
	if got := attachedMode(deviceNamed(t, edgeDevice)); got != want {
		t.Errorf("the device has a program in mode %q, want %q", got, want)
	}
}

func TestAttachAndDetach(t *testing.T) {
	newVethPair(t)
	r := load(t, onEdge)
	if got := r.attach(edgeDevice, Auto); Mode(got.Mode) != Generic || !strings.Contains(got.Reason, "GRO") || got.Pinned {
		t.Errorf("got %+v, want generic mode on a veth", got)
	}
	r.attach(edgeDevice, Generic)
	_, err := r.Attach(edgeDevice, Native)
	wantError(t, err, "already attached in generic mode")
	if got := r.Attachments(); len(got) != 1 || got[0].Name != edgeDevice {
		t.Errorf("got attachments %+v", got)
	}
	testenv.Check(t, r.Detach(edgeDevice))
	wantHeld(t, "")
	wantError(t, r.Detach(edgeDevice), "not attached")

	r.attach(edgeDevice, Native)
	wantHeld(t, Native)
	testenv.Check(t, r.Leave()) // with no Linger
	wantHeld(t, "")
}

func TestAttachExplainsItself(t *testing.T) {
	newVethPair(t)
	r := load(t, func(o *Options) { o.Listen = []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:53")} })
	for _, tc := range []struct {
		device string
		mode   Mode
		want   string
	}{{"absent0", Auto, "no such device"}, {"lo", "fast", "not a mode"}, {"lo", Native, "driver has no XDP"}} {
		_, err := r.Attach(tc.device, tc.mode)
		wantError(t, err, tc.want)
	}
	if got := r.attach(edgeDevice, Auto).Warnings; len(got) != 1 || !strings.Contains(got[0], "no listen address can arrive") {
		t.Errorf("got warnings %q", got)
	}
	jumbo := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "ens5", MTU: 9001}}
	if got := attachHint(jumbo, Native, unix.EINVAL); !strings.Contains(got, "ip link set ens5 mtu") {
		t.Errorf("got hint %q for a large MTU", got)
	}
}

func TestForeignProgramStays(t *testing.T) {
	newVethPair(t)
	attachForeign(t, edgeDevice)
	r := load(t, onEdge, pinnedIn(pinDir(t), time.Minute))
	for _, mode := range []Mode{Auto, Native, Generic} {
		_, err := r.Attach(edgeDevice, mode)
		wantError(t, err, `"firewall"`)
	}
	wantHeld(t, Native)
}

func dropCapabilities(t *testing.T) {
	var none [2]unix.CapUserData
	testenv.Check(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
}

func TestOnlyLoadNeedsCapabilities(t *testing.T) {
	c, r, answer := newVethPair(t), load(t, onEdge), withFixedTTLs(addressOf(www, 1))
	onOwnThread(t, func() {
		dropCapabilities(t)
		r.attach(edgeDevice, Native)
		testenv.Check(t, r.Configure(r.opts.Policy, ourEDNSSize))
		r.offer(askA(www), answer)
		if !c.hits(edge4, askA(www), answer) || r.Stats().Hits != 1 {
			t.Errorf("got %+v, want a hit", r.Stats())
		}
		testenv.Check(t, r.Detach(edgeDevice))
	})
	wantHeld(t, "")
}

func TestLoadExplainsItself(t *testing.T) {
	sandbox(t)
	_, err := Load(Options{})
	wantError(t, err, "xdp.cache_entries")
	onOwnThread(t, func() {
		dropCapabilities(t)
		_, err := Load(Options{Entries: 1})
		wantError(t, err, "lacks CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON")
	})
}

func TestDeviceThatComesBackIsAttachedAgain(t *testing.T) {
	c, r := newVethPair(t), load(t, onEdge)
	r.attach(edgeDevice, Generic)
	testenv.Check(t, netlink.LinkDel(deviceNamed(t, edgeDevice)))
	testenv.Eventually(t, "the loss is noticed", func() bool { return len(r.Attachments()) == 0 })
	c.daemon.Close()
	c = newVethPair(t)
	answer := withFixedTTLs(addressOf(www, 1))
	r.offer(askA(www), answer)
	testenv.Eventually(t, "the new device is served", func() bool { return c.hits(edge4, askA(www), answer) })
}

// pinDir returns a folder that is on no BPF file system yet.
func pinDir(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "pins")
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // if the test has mounted one
	return dir
}

func pinnedIn(dir string, linger time.Duration) func(*Options) {
	return func(o *Options) { o.PinDir, o.Linger = dir, linger }
}

// leaveBehind runs a daemon that answers www in generic mode, and lets it exit.
func leaveBehind(t *testing.T, dir string, linger time.Duration) *wire.Answer {
	t.Helper()
	r, answer := load(t, onEdge, pinnedIn(dir, linger)), withFixedTTLs(addressOf(www, 1))
	r.offer(askA(www), answer)
	if got := r.attach(edgeDevice, Generic); !got.Pinned {
		t.Fatalf("got %+v, want a pinned link", got)
	}
	testenv.Check(t, r.Leave())
	return answer
}

func wantPins(t *testing.T, dir string, want int) {
	t.Helper()
	if pins, _ := filepath.Glob(dir + "/v*/*"); len(pins) != want {
		t.Errorf("got pins %q, want %d", pins, want)
	}
}

func TestSuccessorTakesOverWithoutAGap(t *testing.T) {
	c, dir, q := newVethPair(t), pinDir(t), askA(www)
	answer := leaveBehind(t, dir, time.Hour)
	testenv.Check(t, os.Rename(filepath.Join(dir, layoutDir), filepath.Join(dir, "v0")))

	next := load(t, onEdge, pinnedIn(dir, time.Hour), holding(5000))
	next.offer(q, answer)
	var swap sync.WaitGroup
	defer swap.Wait()
	for sent := 0; next.Stats().Hits == 0 && !t.Failed(); sent++ {
		if !c.hits(edge4, q, answer) {
			t.Errorf("query %d went up", sent)
		}
		if sent == 3 {
			swap.Go(func() { next.attach(edgeDevice, Auto) })
		}
	}
	swap.Wait()
	if left, err := DetachLeftovers(dir); left != nil || err != nil {
		t.Errorf("got leftovers %q, %v", left, err)
	}
	wantPins(t, dir, 1)
	testenv.Check(t, next.Close())
	wantHeld(t, "")
	wantPins(t, dir, 0)
}

func TestSuccessorWithOtherSettings(t *testing.T) {
	newVethPair(t)
	dir := pinDir(t)
	leaveBehind(t, dir, time.Hour)
	native := load(t, onEdge, pinnedIn(dir, time.Hour))
	native.attach(edgeDevice, Native)
	wantHeld(t, Native)

	unpinned := load(t, onEdge, pinnedIn(dir, 0))
	if _, err := unpinned.Attach(edgeDevice, Auto); !errors.Is(err, errDaemonAlive) {
		t.Errorf("got %v, want the living daemon to keep its link", err)
	}
	testenv.Check(t, native.Leave())
	unpinned.attach(edgeDevice, Auto)
	wantPins(t, dir, 0)
	wantHeld(t, Native)
	testenv.Check(t, unpinned.Leave())
	wantHeld(t, "")
}

func TestLeaseRunsOut(t *testing.T) {
	const linger = 300 * time.Millisecond
	c, dir, q := newVethPair(t), pinDir(t), askA(www)
	answer := leaveBehind(t, dir, linger)
	testenv.Eventually(t, "the kernel stops answering", func() bool { return !c.hits(edge4, q, answer) })

	alive, start := load(t, onEdge, pinnedIn(dir, linger)), time.Now()
	alive.offer(q, answer)
	alive.attach(edgeDevice, Auto)
	testenv.Eventually(t, "a renewed lease gives a hit", func() bool { return time.Since(start) > 2*linger && c.hits(edge4, q, answer) })
}

func TestDetachWithoutADaemon(t *testing.T) {
	newVethPair(t)
	dir := pinDir(t)
	want := func(got []string, err error) func(...string) {
		return func(devices ...string) {
			t.Helper()
			if err != nil || !slices.Equal(got, devices) {
				t.Errorf("detached %q, %v; want %q", got, err, devices)
			}
		}
	}
	want(DetachPinned(dir, ""))()
	for _, device := range []string{edgeDevice, ""} {
		leaveBehind(t, dir, time.Hour)
		want(DetachPinned(dir, "lo"))()
		want(DetachPinned(dir, device))(edgeDevice)
		wantHeld(t, "")
	}
	leaveBehind(t, dir, time.Hour)
	want(DetachLeftovers(dir))(edgeDevice)
	wantPins(t, dir, 0)
}

func TestRunsUnpinnedRatherThanHideFiles(t *testing.T) {
	newVethPair(t)
	dir := t.TempDir()
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "notes"), nil, 0o600))
	got := load(t, onEdge, pinnedIn(dir, time.Hour)).attach(edgeDevice, Auto)
	if got.Pinned || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], "can't be pinned") {
		t.Errorf("got %+v, want a warning that the link is not pinned", got)
	}
	wantHeld(t, Generic)
}
