package fastpath

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

const (
	sandboxVariable = "FASTPATH_TEST_SANDBOX"
	ourEDNSSize     = 1232

	xdpDrop = 1
	xdpPass = 2
	xdpTX   = 3
)

var (
	server4 = netip.MustParseAddrPort("192.0.2.53:53")
	server6 = netip.MustParseAddrPort("[2001:db8::53]:53")
	client4 = netip.MustParseAddrPort("198.51.100.7:40000")
	client6 = netip.MustParseAddrPort("[2001:db8:1::7]:40000")

	everyone = []admit.Rule{{Prefix: netip.MustParsePrefix("0.0.0.0/0")}, {Prefix: netip.MustParsePrefix("::/0")}}
)

// TestMain runs root's tests again in network and mount namespaces of their own.
func TestMain(m *testing.M) {
	if os.Geteuid() == 0 && os.Getenv(sandboxVariable) == "" {
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Env = append(os.Environ(), sandboxVariable+"=1")
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS}
		if cmd.Start() == nil {
			if cmd.Wait() != nil {
				os.Exit(1)
			}
			return
		}
	}
	m.Run()
}

// sandbox ends a test that has no namespace to itself, and gives lo the servers' addresses.
func sandbox(tb testing.TB) {
	tb.Helper()
	need.Root(tb)
	if os.Getenv(sandboxVariable) == "" {
		need.Lack(tb, "the right to make namespaces")
	}
	testenv.Check(tb, netlink.LinkSetUp(deviceNamed(tb, "lo")))
	addAddress(tb, "lo", "192.0.2.53/24")
	addAddress(tb, "lo", "2001:db8::53/128")
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func deviceNamed(tb testing.TB, name string) netlink.Link {
	tb.Helper()
	device, err := netlink.LinkByName(name)
	testenv.Check(tb, err)
	return device
}

func addAddress(tb testing.TB, device, prefix string) *netlink.Addr {
	tb.Helper()
	addr, err := netlink.ParseAddr(prefix)
	testenv.Check(tb, err)
	addr.Flags = unix.IFA_F_NODAD
	if err := netlink.AddrAdd(deviceNamed(tb, device), addr); !errors.Is(err, unix.EEXIST) {
		testenv.Check(tb, err)
	}
	return addr
}

// A rig is a Program under test.
type rig struct {
	*Program
	tb      testing.TB
	ingress int // the device that frames come in on; 0 for lo
}

func load(tb testing.TB, edits ...func(*Options)) rig {
	tb.Helper()
	sandbox(tb)
	opts := Options{Entries: 1024, Listen: []netip.AddrPort{server4, server6}, Policy: admit.Policy{Allow: everyone}, EDNSSize: ourEDNSSize}
	for _, edit := range edits {
		edit(&opts)
	}
	p, err := Load(opts)
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		tb.Fatalf("%-40v", refusal)
	}
	testenv.Check(tb, err)
	tb.Cleanup(func() { testenv.Check(tb, p.Close()) })
	return rig{Program: p, tb: tb}
}

// run gives the program one frame.
func (r rig) run(frame []byte) (verdict uint32, out []byte) {
	opts := ebpf.RunOptions{Data: frame, DataOut: make([]byte, 2048)}
	if r.ingress != 0 {
		opts.Context = struct{ Data, DataEnd, Meta, Ingress, Queue, Egress uint32 }{DataEnd: uint32(len(frame)), Ingress: uint32(r.ingress)}
	}
	verdict, err := r.kernel.objects.Shortstop.Run(&opts)
	if err != nil {
		r.tb.Error(err)
	}
	return verdict, opts.DataOut
}

func (r rig) verdict(d datagram) uint32 {
	verdict, _ := r.run(d.frame())
	return verdict
}

// offer stores an answer for the key that a message has.
func (r rig) offer(message []byte, a *wire.Answer) {
	r.Offer(parse(r.tb, message).AppendKey(nil), a)
}

// wantReply checks that d gets the daemon's reply, in a frame that is right in every byte.
func (r rig) wantReply(d datagram, a *wire.Answer) {
	r.tb.Helper()
	if err := r.tryReply(d, a); err != nil {
		r.tb.Error(err)
	}
}

func (r rig) tryReply(d datagram, a *wire.Answer) error {
	earliest := wire.Now()
	verdict, out := r.run(d.frame())
	var want []byte
	for now := earliest; now <= wire.Now()+1; now++ { // the program's clock leads a little
		want = d.reply(daemonReply(parse(r.tb, d.message), a, now, r.opts.EDNSSize)).frame()
		if verdict == xdpTX && bytes.Equal(out, want) {
			return nil
		}
	}
	return fmt.Errorf("verdict %d (passed: %v)\n query %x\n   got %x\n  want %x", verdict, r.Stats().Passed, d.frame(), out, want)
}

func daemonReply(q *wire.Query, a *wire.Answer, now wire.Time, ednsSize uint16) []byte {
	return a.AppendReply(nil, q, now, max(int(min(q.UDPSize, ednsSize)), wire.MinUDPSize), ednsSize)
}

// wantPassed checks that a frame goes up untouched, and is counted under the reason.
func (r rig) wantPassed(frame []byte, reason string) {
	r.tb.Helper()
	want := r.Stats().Passed
	want[reason]++
	if verdict, out := r.run(frame); verdict != xdpPass || !bytes.Equal(out, frame) {
		r.tb.Errorf("verdict %d, want the frame passed up\n in %x\nout %x", verdict, frame, out)
	}
	if got := r.Stats().Passed; !maps.Equal(got, want) {
		r.tb.Errorf("counted %v, want one more %s", got, reason)
	}
}
