package upstream

import (
	"errors"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestPickPrefersTheFastAndExploresTheUnknown(t *testing.T) {
	c := newClient(t, both)
	var addrs []netip.AddrPort
	for _, rtt := range []time.Duration{300 * time.Millisecond, time.Millisecond, 0} {
		addr := mock.Start(t, mock.Silent).Addr
		c.servers.FindOrAdd(addr).update(func(r *serverStats, _ time.Time) { r.rtt.Smoothed = rtt })
		addrs = append(addrs, addr)
	}
	var picks [3]int
	for range 1000 {
		i, _ := c.Pick(addrs, time.Now())
		picks[i]++
	}
	if slow, fast, unknown := picks[0], picks[1], picks[2]; slow > 0 || unknown == 0 || fast < unknown {
		t.Errorf("picks are %v", picks)
	}
	if _, state := c.Pick(nil, time.Now()); state != Unusable {
		t.Errorf("no server at all is %v", state)
	}
}

func TestFailedServerIsAvoidedUntilAProbeFindsItBack(t *testing.T) {
	t.Parallel()
	c := newClient(t, both)
	flaky, steady := mock.Start(t, mock.Silent), mock.Start(t, mock.Silent)
	addrs := []netip.AddrPort{flaky.Addr, steady.Addr}
	for range failingThreshold {
		wantError(t, c, Server{Addr: flaky.Addr}, brief, wire.EDENoReachableAuthority, "no reply")
	}
	if _, state := c.Pick(addrs[:1], time.Now()); state != Failing {
		t.Errorf("alone it is %v", state)
	}
	for range 200 {
		if i, state := c.Pick(addrs, time.Now()); i != 1 || state != Healthy {
			t.Fatalf("picked %d, which is %v", i, state)
		}
	}
	flaky.Become(func(q mock.Query) { // the question that failed still does
		if q.Question[0].Name == "." {
			q.Reply(q.Answer(genuine))
		}
	})
	testenv.Eventually(t, "the server to be picked again", func() bool { i, _ := c.Pick(addrs, time.Now()); return i == 0 })
}

func TestFailuresCountOnlyFreshSilence(t *testing.T) {
	var r serverStats
	start := time.Now()
	at := func(ms int) time.Time { return start.Add(time.Duration(ms) * time.Millisecond) }
	for i := range 100 {
		r.timedOut(at(400+i), at(i), fullWait)
	}
	if r.failures != 1 || r.state(at(500)) != Healthy {
		t.Errorf("one burst made %d failures", r.failures)
	}
	r.timedOut(at(1300), at(500), fullWait)
	if r.state(at(1300)) != Failing || r.state(at(1300).Add(failingFor)) != Healthy {
		t.Error("a second timeout does not make it failing, for a while")
	}
	r.replied(at(1500), nil)
	if r.timedOut(at(1800), at(1400), fullWait); r.failures != 0 {
		t.Error("a server that answers others is blamed for one question")
	}
}

func TestDueFollowsTheRoundTrip(t *testing.T) {
	for rtt, want := range map[time.Duration]time.Duration{time.Millisecond: minRTO, time.Second: 1500 * time.Millisecond} {
		var r serverStats
		for range 50 {
			r.measured(rtt, true)
		}
		if r.rto() != want {
			t.Errorf("at %v a reply is due in %v, want %v", rtt, r.rto(), want)
		}
	}
}

func TestTableIsBounded(t *testing.T) {
	table := newClient(t, both).servers
	addr := netip.MustParseAddr("2001:db8::")
	for range 3 * maxServers {
		addr = addr.Next()
		table.FindOrAdd(netip.AddrPortFrom(addr, 53)).repliedOverUDP(nil, time.Now().Add(-time.Second), true)
	}
	size := 0
	for range table.All {
		size++
	}
	if size > maxServers || size < maxServers*9/10 {
		t.Errorf("there are %d records", size)
	}
	last, now := table.Find(netip.AddrPortFrom(addr, 53)), time.Now()
	if last.snapshot(now).rtt < time.Second || last.snapshot(now.Add(forgetAfter)).rtt != 0 {
		t.Error("the newest record is not kept, or is kept for ever")
	}
}

// isolate moves the test's own goroutine, and no other, to an empty network.
func isolate(t *testing.T) {
	need.Root(t)
	t.Parallel()
	runtime.LockOSThread() // for good: the thread and its namespace end with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		need.Lack(t, "network namespaces: "+err.Error())
	}
}

func device(name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}
}

func TestUnreachableHostFailsBeforeTheTimeout(t *testing.T) {
	isolate(t)
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName = "near", "far"
	own, _ := netlink.ParseAddr("192.0.2.1/24")
	testenv.Check(t, errors.Join(netlink.LinkAdd(veth), netlink.AddrAdd(veth, own),
		netlink.LinkSetUp(veth), netlink.LinkSetUp(device("far")), netlink.LinkSetUp(device("lo"))))
	c, absent := newClient(t, both), Server{Addr: netip.MustParseAddrPort("192.0.2.2:53")}
	neverOverdue(c, absent)
	wantError(t, c, absent, Request{Question: fullWait.Question}, wire.EDENetworkError, "no route to host") // once ARP gives up
}

func TestAddressWithoutARouteIsUnusableUntilItHasOne(t *testing.T) {
	isolate(t)
	c := newClient(t, both)
	addrs := []netip.AddrPort{
		netip.MustParseAddrPort("[2001:db8::1]:53"), netip.MustParseAddrPort("192.0.2.1:53"), netip.MustParseAddrPort("127.0.0.1:53"),
	}
	if _, state := c.Pick(addrs, time.Now()); state != Unusable {
		t.Fatalf("without any route the state is %v", state)
	}
	wantError(t, c, Server{Addr: addrs[1]}, fullWait, wire.EDENetworkError, "network is unreachable")

	testenv.Check(t, netlink.LinkSetUp(device("lo")))
	testenv.Eventually(t, "loopback to be picked", func() bool {
		i, state := c.Pick(addrs, time.Now())
		if state != Unusable && i != 2 {
			t.Fatalf("picked %s", addrs[i])
		}
		return state == Healthy
	})
}
