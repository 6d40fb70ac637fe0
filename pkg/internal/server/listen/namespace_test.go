package listen

import (
	"fmt"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/udp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

// enterNamespace moves the test into a network namespace with only a loopback device,
// which gets the given addresses. The thread stays locked, and ends with the test.
func enterNamespace(t *testing.T, addresses ...string) netlink.Link {
	t.Helper()
	need.Root(t)
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		need.Lack(t, fmt.Sprintf("a network namespace (%v)", err))
	}
	lo, err := netlink.LinkByName("lo")
	testenv.Check(t, err)
	testenv.Check(t, netlink.LinkSetUp(lo))
	for _, text := range addresses {
		addr, err := netlink.ParseAddr(text)
		testenv.Check(t, err)
		addr.Flags = unix.IFA_F_NODAD
		testenv.Check(t, netlink.AddrAdd(lo, addr))
		eventually(t, text+" is local", func() bool {
			routes, err := netlink.RouteGet(addr.IP)
			return err == nil && routes[0].Type == unix.RTN_LOCAL
		})
	}
	return lo
}

func TestWildcardRepliesFromTheAddressAsked(t *testing.T) {
	enterNamespace(t, "198.51.100.1/32", "169.254.0.1/32", "169.254.0.2/32", "2001:db8::1/128", "fe80::1/64", "fe80::2/64")
	f := serving(t, listenOn("0.0.0.0:53", "[::]:53", "127.0.0.1:53"))
	for _, ends := range [][2]string{
		{"127.0.0.1", "198.51.100.1:53"}, {"127.0.0.1", "127.0.0.5:53"}, {"169.254.0.2", "169.254.0.1:53"},
		{"::1", "[2001:db8::1]:53"}, {"2001:db8::1", "[::1]:53"},
		{"fe80::2%lo", "[fe80::1%lo]:53"}, {"2001:db8::1", "[fe80::1%lo]:53"}, {"fe80::2%lo", "[2001:db8::1]:53"},
	} {
		t.Logf("from %s to %s", ends[0], ends[1])
		dial(t, wire.UDP, ends[0], ends[1]).expectServed().send("inline").expect("inline")
	}
	dial(t, wire.TCP, "127.0.0.1", "198.51.100.1:53").expectServed()
	dial(t, wire.TCP, "::1", "[2001:db8::1]:53").expectServed()

	dial(t, wire.UDP, "127.0.0.1", "127.255.255.255:53").send("hit")
	eventually(t, "the broadcast is dropped", func() bool { return f.Stats().UDPDropped > 0 })
}

func TestSpecificIPv6Addresses(t *testing.T) {
	enterNamespace(t, "fe80::1/64")
	serving(t, listenOn("[::1]:53", "[fe80::1%lo]:53"))
	dial(t, wire.UDP, "::1", "[::1]:53").expectServed()
	dial(t, wire.UDP, "fe80::1%lo", "[fe80::1%lo]:53").expectServed()
}

func TestOnlyShortRepliesForbidFragments(t *testing.T) {
	enterNamespace(t)
	c := serving(t).dial(wire.UDP)
	tap, err := net.ListenIP("ip4:udp", &net.IPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testenv.Check(t, err)
	defer tap.Close()
	testenv.Check(t, tap.SetDeadline(time.Now().Add(testTimeout)))
	for _, size := range []int{100, udp.UnfragmentedSize + 1, udp.UnfragmentedSize} {
		c.send(fmt.Sprint("size ", size)).receive()
		packet := make([]byte, 2000)
		for range 2 { // the query and its reply, each with its IP header
			_, err = tap.Read(packet)
			testenv.Check(t, err)
		}
		if df := packet[6]&0x40 != 0; df != (size <= udp.UnfragmentedSize) {
			t.Errorf("DF is %v on a reply of %d bytes", df, size)
		}
	}
}

func TestRepliesLongerThanTheMTUArrive(t *testing.T) {
	lo := enterNamespace(t)
	serving(t, listenOn("127.0.0.1:53", "[::1]:53"))
	dial(t, wire.UDP, "::1", "[::1]:53").send("size 4000").expect(strings.Repeat("x", 4000))
	testenv.Check(t, netlink.LinkSetMTU(lo, 576))
	dial(t, wire.UDP, "127.0.0.1", "127.0.0.1:53").send("size 1000", "size 4000").expect(strings.Repeat("x", 1000), strings.Repeat("x", 4000))
}

func TestBindFailuresOnAHost(t *testing.T) {
	enterNamespace(t)
	serving(t, listenOn("127.0.0.53:53", "[::1]:54"))
	wantBindError(t, "0.0.0.0:53", "holds 127.0.0.53:53")
	wantBindError(t, "[::]:54", "holds [::1]:54")
	wantBindError(t, "192.0.2.1:53", "`ip address`", "0.0.0.0:53")
	wantBindError(t, "[fe80::1]:53", "[fe80::1%eth0]:53")
}
