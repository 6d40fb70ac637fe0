package fastpath

import (
	"bytes"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const edgeDevice = "edge.0" // with a dot, which a pin's name may not hold

var (
	edge4 = netip.MustParseAddrPort("10.9.0.1:53")
	edge6 = netip.MustParseAddrPort("[fd09::1]:53")
)

func onEdge(o *Options) { o.Listen = []netip.AddrPort{edge4, edge6} }

// A vethPair is a veth pair from the tests' namespace to a client's, and a socket at each end.
type vethPair struct {
	t              *testing.T
	client, daemon *net.UDPConn
}

func newVethPair(t *testing.T) *vethPair {
	t.Helper()
	sandbox(t)
	c := &vethPair{t: t}
	home, err := netns.Get()
	testenv.Check(t, err)
	defer home.Close()
	onOwnThread(t, func() {
		testenv.Check(t, unix.Unshare(unix.CLONE_NEWNET))
		testenv.Check(t, netlink.LinkAdd(&netlink.Veth{
			LinkAttrs: netlink.LinkAttrs{Name: "client", MTU: 1500}, PeerName: edgeDevice, PeerNamespace: netlink.NsFd(home),
		}))
		bringUp(t, "lo") // package net looks there for IPv6
		bringUp(t, "client", "10.9.0.2/24", "fd09::2/64")
		attachForeign(t, "client") // or native replies would vanish
		c.client = listen(t, ":0")
	})
	edge := deviceNamed(t, edgeDevice)
	t.Cleanup(func() { _ = netlink.LinkDel(edge) }) // unless the test has done so
	bringUp(t, edgeDevice, "10.9.0.1/24", "fd09::1/64")
	c.daemon = listen(t, ":53")
	for _, server := range []netip.AddrPort{edge4, edge6} {
		testenv.Eventually(t, "the cable carries packets", func() bool { return c.echoes(server) })
	}
	return c
}

// onOwnThread runs work on a thread that ends with it, as do its namespace and capabilities.
func onOwnThread(t *testing.T, work func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		work()
	}()
	if <-done; t.Failed() {
		t.FailNow()
	}
}

func bringUp(t *testing.T, device string, prefixes ...string) {
	for _, prefix := range prefixes {
		addAddress(t, device, prefix)
	}
	testenv.Check(t, netlink.LinkSetUp(deviceNamed(t, device)))
}

func listen(t *testing.T, address string) *net.UDPConn {
	conn, err := net.ListenPacket("udp", address)
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.(*net.UDPConn)
}

// attachForeign puts a program on a device that passes everything.
func attachForeign(t *testing.T, device string) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "firewall", Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
	})
	testenv.Check(t, err)
	defer program.Close()
	l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: deviceNamed(t, device).Attrs().Index, Flags: link.XDPDriverMode})
	testenv.Check(t, err)
	t.Cleanup(func() { l.Close() })
}

const probe = "probe"

func (c *vethPair) echoes(server netip.AddrPort) bool {
	if _, err := c.client.WriteToUDPAddrPort([]byte(probe), server); err != nil {
		return false
	}
	return string(read(c.daemon, 50*time.Millisecond)) == probe
}

func read(conn *net.UDPConn, timeout time.Duration) []byte {
	buf := make([]byte, 2048)
	_ = conn.SetReadDeadline(time.Now().Add(timeout)) // fails only as the read will
	n, _ := conn.Read(buf)
	return buf[:max(n, 0)]
}

// exchange sends a query, and returns the kernel's reply, or nil if the query
// reached the daemon's socket unchanged.
func (c *vethPair) exchange(server netip.AddrPort, query []byte) (reply []byte) {
	c.t.Helper()
	_, err := c.client.WriteToUDPAddrPort(query, server)
	testenv.Check(c.t, err)
	testenv.Eventually(c.t, "the query or its reply arrives", func() bool {
		if got := read(c.client, time.Millisecond); len(got) > 0 {
			reply = got
			return true
		}
		got := read(c.daemon, time.Millisecond)
		if len(got) > 0 && string(got) != probe && !bytes.Equal(got, query) {
			c.t.Fatalf("the daemon got %x for %x", got, query)
		}
		return bytes.Equal(got, query)
	})
	return reply
}

// withFixedTTLs stops an answer's TTLs, so that its reply is the same at any moment.
func withFixedTTLs(a *wire.Answer) *wire.Answer {
	a.TTLOffsets = nil
	return a
}

// hits reports whether the kernel answered, and checks that it gave this answer.
func (c *vethPair) hits(server netip.AddrPort, query []byte, a *wire.Answer) bool {
	c.t.Helper()
	got := c.exchange(server, query)
	if want := daemonReply(parse(c.t, query), a, 0, ourEDNSSize); got != nil && !bytes.Equal(got, want) {
		c.t.Fatalf("got %x\nwant %x", got, want)
	}
	return got != nil
}

func (r rig) attach(device string, mode Mode) control.Interface {
	r.tb.Helper()
	attachment, err := r.Attach(device, mode)
	testenv.Check(r.tb, err)
	return attachment
}

func TestRepliesCrossAVeth(t *testing.T) {
	for _, mode := range []Mode{Native, Generic} {
		t.Run(string(mode), func(t *testing.T) {
			c, r := newVethPair(t), load(t, onEdge)
			got := r.attach(edgeDevice, mode)
			if warned := strings.Contains(strings.Join(got.Warnings, ""), "GRO"); Mode(got.Mode) != mode || warned != (mode == Native) {
				t.Errorf("got %+v", got)
			}
			query := withEDNS(askA(www), 1232, 0)
			for _, server := range []netip.AddrPort{edge4, edge6} {
				if c.exchange(server, askA("new.example.")) != nil {
					t.Error("a miss was answered")
				}
				// The buffers of a socket's packets have little room at the tail.
				for growth := 13; growth < 1232-len(query); growth += 1 + growth/8 {
					answer := withFixedTTLs(answerOfSize(query, len(query)+growth, byte(growth)))
					r.offer(query, answer)
					if !c.hits(server, query, answer) && growth <= 216 {
						t.Errorf("%s: the frame did not grow by %d bytes", server, growth)
					}
				}
			}
			if stats := r.Stats(); stats.Misses != stats.Passed["no_room"]+2 {
				t.Errorf("got %+v, want all but two misses to be for lack of room", stats)
			}
		})
	}
}

func TestHostsOwnProgramsGetHits(t *testing.T) {
	local := netip.MustParseAddrPort("127.0.0.53:53")
	r := load(t, func(o *Options) { o.Listen = []netip.AddrPort{local} })
	c := &vethPair{t, listen(t, "127.0.0.1:0"), listen(t, local.String())}
	if got := r.attach("lo", Auto); Mode(got.Mode) != Generic || !strings.Contains(got.Reason, "driver has no XDP") || got.Warnings != nil {
		t.Errorf("got %+v, want generic mode and its reason", got)
	}
	answer := withFixedTTLs(addressOf(www, 1))
	r.offer(askA(www), answer)
	if !c.hits(local, askA(www), answer) {
		t.Error("the query went up")
	}
}

func TestLoopbackAddressesCountOnlyOnLoopback(t *testing.T) {
	newVethPair(t)
	r, q, _ := loadWWW(t, func(o *Options) { o.Listen = []netip.AddrPort{netip.MustParseAddrPort("0.0.0.0:53")} })
	r.attach(edgeDevice, Native) // gives the device the queue that a test run needs
	r.ingress = deviceNamed(t, edgeDevice).Attrs().Index
	r.wantPassed(udp4(q).sentTo("127.0.0.1:53").frame(), "not_ours")
	r.wantPassed(udpFrom("127.0.0.1", q).frame(), "odd_source")
	if got := r.verdict(udp4(q)); got != xdpTX {
		t.Errorf("got verdict %d for an anycast address on lo", got)
	}
}

// Not every kernel has VLAN devices, so the test adds one to the Program's view.
func TestStrippedVLANTagsLeaveOtherAddressesToTheDaemon(t *testing.T) {
	newVethPair(t)
	r, q, _ := loadWWW(t, func(o *Options) { o.Listen = []netip.AddrPort{server4, edge4} })
	r.attach(edgeDevice, Native)
	r.ingress = deviceNamed(t, edgeDevice).Attrs().Index

	r.mu.Lock() // keeps the view from being renewed
	r.host.markVLANCarriers(r.ingress)
	err := r.publish(r.host, r.opts.Policy, ourEDNSSize)
	other, own := r.verdict(udp4(q)), r.verdict(udp4(q).sentTo(edge4.String()))
	r.mu.Unlock()
	testenv.Check(t, err)
	if other != xdpPass || own != xdpTX || r.Stats().Passed["vlan_hidden"] != 1 {
		t.Errorf("got verdict %d for another device's address and %d for its own; %+v", other, own, r.Stats())
	}
}
