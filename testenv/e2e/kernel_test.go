package e2e

import (
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// inBothModes runs a subtest for each XDP mode, on a daemon that has not started yet.
func inBothModes(t *testing.T, test func(*testing.T, fixture)) {
	t.Parallel()
	for _, mode := range []string{"generic", "native"} {
		t.Run(mode, func(t *testing.T) {
			a := newFixture(t, testenv.XDP(mode))
			test(t, a)
			if got := a.status(t).XDP.Interfaces; len(got) != 1 || got[0].Mode != mode {
				t.Errorf("attached as %+v", got)
			}
		})
	}
}

func TestDigIsAnsweredWhileTheDaemonIsFrozen(t *testing.T) {
	need.Program(t, "dig", "bind9-dnsutils")
	cases := []struct {
		question, option, summary string
		words                     []string
	}{
		{"wWw.ALG13.example. A", "+nodnssec", "NOERROR ad 192.0.2.1", []string{"192.0.2.1"}},
		{"wWw.ALG13.example. AAAA", "+nodnssec", "NOERROR ad 2001:db8::1", []string{"2001:db8::1"}},
		{"Alias.alg13.example. A", "+nodnssec", "NOERROR ad www.alg13.example. 192.0.2.1", []string{"CNAME", "192.0.2.1"}},
		{"Missing.alg13.example. A", "+nodnssec", "NXDOMAIN ad", []string{"NXDOMAIN", "SOA"}},
		{"wWw.alg13.example. SRV", "+nodnssec", "NOERROR ad", []string{"NOERROR", "ANSWER: 0", "SOA"}},
		{"wWw.alg13.example. A", "+dnssec", "NOERROR ad 192.0.2.1", []string{"RRSIG", "192.0.2.1"}},
	}
	inBothModes(t, func(t *testing.T, a fixture) {
		a.start(t)
		for _, tc := range cases {
			a.want(t, strings.ToLower(tc.question), tc.summary, func(q *testenv.Query) { q.Msg.IsEdns0().SetDo(tc.option == "+dnssec") })
		}
		testenv.Eventually(t, "all answers in the kernel", func() bool { return a.status(t).XDP.Entries >= len(cases) })
		testenv.Check(t, a.Freeze())
		time.Sleep(time.Second) // for the TTLs to age
		for _, tc := range cases {
			for _, edge := range []netip.Addr{testenv.Edge4, testenv.Edge6} {
				name, qtype, _ := strings.Cut(tc.question, " ")
				out := a.Dig(t, "@"+edge.String(), tc.option, name, qtype)
				wantWords(t, out, append(tc.words, ";"+name, "flags: qr rd ra ad;", "(UDP)")...)
				wantAgedTTLs(t, out)
			}
		}
		a.wantSilence(t, "www.alg15.example. A")
		testenv.Check(t, a.Thaw())
	})
}

func wantAgedTTLs(t *testing.T, digOutput string) {
	t.Helper()
	for line := range strings.Lines(digOutput) {
		if fields := strings.Fields(line); len(fields) > 0 && line[0] != ';' {
			if ttl, err := strconv.Atoi(fields[1]); err != nil || ttl == 0 || ttl >= zone.DefaultTTL {
				t.Errorf("want a TTL that has aged: %s", line)
			}
		}
	}
}

func TestBucketAndAccessListHoldWhileTheDaemonIsFrozen(t *testing.T) {
	const burst, question, found = 20, "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	inBothModes(t, func(t *testing.T, a fixture) {
		a.start(t, testenv.Config{"rate_limit": testenv.Config{"queries_per_second": 0.01, "burst": burst}})
		a.wantFromKernel(t, question, found, testenv.From(testenv.Clients4[3]))
		testenv.Check(t, a.Freeze())
		for _, family := range []struct {
			edge, denied netip.Addr
			clients      []netip.Addr
		}{{testenv.Edge4, testenv.Denied4, testenv.Clients4}, {testenv.Edge6, testenv.Denied6, testenv.Clients6}} {
			edge := testenv.To(family.edge)
			for range burst {
				a.want(t, question, found, edge, testenv.From(family.clients[0]))
			}
			a.wantSilence(t, question, edge, testenv.From(family.clients[0]))
			a.wantSilence(t, question, edge, testenv.From(family.denied))
			a.want(t, question, found, edge, testenv.From(family.clients[1]))
		}
		testenv.Check(t, a.Thaw())
		a.want(t, question, found, testenv.TCP) // the bucket is for UDP alone
		if xdp := a.status(t).XDP; xdp.Limited != 2 || xdp.Denied != 2 {
			t.Errorf("want 2 limited and 2 denied, got %+v", xdp)
		}
	})
}

func TestAttachAndDetachARunningDaemon(t *testing.T) {
	const question, found = "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	a := newFixture(t).start(t)
	wantWords(t, a.do(t, "status"), testenv.Edge4.String(), "shortstop attach")
	a.want(t, question, found)
	a.refuses(t, []string{"attach", "nosuch0"}, "nosuch0")
	a.refuses(t, []string{"detach", testenv.EdgeDevice}, "not attached")

	for mode, detach := range map[string]string{"generic": testenv.EdgeDevice, "native": "--all"} {
		a.do(t, "attach", testenv.EdgeDevice, "--mode", mode)
		a.wantFromKernel(t, question, found)
		wantWords(t, a.do(t, "status"), testenv.EdgeDevice, mode)
		if xdp := a.status(t).XDP; !xdp.Active || xdp.Hits == 0 {
			t.Errorf("attached in %s mode: %+v", mode, xdp)
		}
		a.do(t, "detach", detach)
		a.wantNoProgram(t)
		a.want(t, question, found)
	}
	a.do(t, "attach", testenv.UplinkDevice)
	a.want(t, "www.alg15.example. A", found) // the servers' replies pass the program
}

func TestAttachWarnsWhereNoQueryCanArrive(t *testing.T) {
	a := newFixture(t).start(t, testenv.Config{"listen": []string{"127.0.0.1:53"}})
	a.do(t, "attach", testenv.EdgeDevice)
	wantWords(t, a.do(t, "status"), "no listen address can arrive on "+testenv.EdgeDevice)
}

func (a fixture) wantNoProgram(t *testing.T) {
	t.Helper()
	link, err := a.Edge.Netlink.LinkByName(testenv.EdgeDevice)
	testenv.Check(t, err)
	if xdp := link.Attrs().Xdp; xdp != nil && xdp.Attached {
		t.Fatalf("the device still has a program: %+v", xdp)
	}
}

func TestOnlySIGINTDetachesTheProgram(t *testing.T) {
	const question, found = "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	a := newFixture(t).start(t, testenv.XDP("generic"))
	a.wantFromKernel(t, question, found)
	testenv.Check(t, a.Stop(syscall.SIGINT))
	a.wantNoProgram(t)

	a.start(t).wantFromKernel(t, question, found)
	testenv.Check(t, a.Stop(syscall.SIGTERM))
	a.want(t, question, found)
	a.do(t, "detach", "--all")
	a.wantNoProgram(t)
}

func TestWildcardRepliesFromTheAddressAsked(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"listen": []string{"0.0.0.0:53", "[::]:53"}})
	a.ReadyAt = netip.AddrPortFrom(testenv.Edge4, 53)
	second4, second6 := netip.MustParsePrefix("10.53.0.2/24"), netip.MustParsePrefix("fd53::2/64")
	testenv.Check(t, a.Edge.AddAddr(testenv.EdgeDevice, second4))
	a.start(t)
	testenv.Check(t, a.Edge.AddAddr(testenv.EdgeDevice, second6))
	// The client's socket is connected, so it takes no reply from another address.
	for i, addr := range []netip.Addr{testenv.Edge4, testenv.Edge6, second4.Addr(), second6.Addr()} {
		question := strconv.Itoa(i) + ".wild.alg13.example. A"
		a.wantFromKernel(t, question, "NOERROR ad 192.0.2.2", testenv.To(addr))
		a.want(t, question, "NOERROR ad 192.0.2.2", testenv.To(addr), testenv.TCP)
	}
}
