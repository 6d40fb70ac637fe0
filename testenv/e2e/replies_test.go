package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestChecksComeInOrder(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"), manyConnections)
	const question = "www.alg13.example. A"
	a.wantFromKernel(t, question, "NOERROR ad 192.0.2.1") // no fault may be overlooked for a hit

	// Each query has one fault of the list, alone and then with all later ones.
	faults := []struct {
		name  string
		edit  func(*dns.Msg)
		rcode int
	}{
		{"opcode", func(m *dns.Msg) { m.Opcode = dns.OpcodeStatus }, dns.RcodeNotImplemented},
		{"EDNS version", func(m *dns.Msg) { m.IsEdns0().SetVersion(1) }, dns.RcodeBadVers},
		{"two questions", func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) }, dns.RcodeFormatError},
		{"two OPTs", func(m *dns.Msg) { m.Extra = append(m.Extra, m.Extra[0]) }, dns.RcodeFormatError},
		{"class", func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }, dns.RcodeRefused},
		{"AXFR", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAXFR }, dns.RcodeRefused},
		{"IXFR", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeIXFR }, dns.RcodeRefused},
		{"ANY", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeANY }, dns.RcodeSuccess},
		{"RD=0", func(m *dns.Msg) { m.RecursionDesired = false }, dns.RcodeRefused},
	}
	overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
		for i, fault := range faults {
			for _, last := range []int{i, len(faults) - 1} {
				reply, err := a.try(question, transport, func(q *testenv.Query) {
					for j := last; j >= i; j-- {
						faults[j].edit(q.Msg)
					}
				})
				testenv.Check(t, err)
				if reply.Rcode != fault.rcode || !reply.RecursionAvailable || reply.Rcode == dns.RcodeRefused && testenv.ExtendedError(reply) == nil {
					t.Errorf("%s to %s: want rcode %d, got\n%v", fault.name, faults[last].name, fault.rcode, reply)
				}
			}
		}
		a.want(t, question, "FORMERR", transport, func(q *testenv.Query) { q.Msg.Question = nil })
		a.want(t, "www.alg13.example. ANY", `NOERROR "RFC8482" ""`, transport)
		a.wantSilence(t, question, transport, func(q *testenv.Query) { q.Msg.Response = true })
		a.wantSilence(t, question, transport, testenv.From(testenv.Denied4))
	})
}

func TestRepliesFollowTheRules(t *testing.T) {
	a := newFixture(t).start(t, manyConnections)
	overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
		reply := a.want(t, "AliaS.alg13.example. A", "NOERROR ad www.alg13.example. 192.0.2.1", transport)
		if !reply.Response || !reply.RecursionAvailable || !reply.RecursionDesired || reply.CheckingDisabled ||
			reply.Question[0].Name != "AliaS.alg13.example." || len(reply.Answer) != 2 || len(reply.Ns) != 0 || len(reply.Extra) != 1 {
			t.Errorf("want the chain, OPT and nothing else, got\n%v", reply)
		}
		clearAD := func(q *testenv.Query) { q.Msg.AuthenticatedData = false }
		if reply = a.want(t, "www.alg13.example. A", "NOERROR 192.0.2.1", transport, clearAD, testenv.NoEDNS); len(reply.Extra) != 0 {
			t.Errorf("want no OPT, got\n%v", reply)
		}
		if reply = a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", transport, clearAD, testenv.DO); len(reply.Answer) != 2 || !reply.IsEdns0().Do() {
			t.Errorf("want DO and a signature, got\n%v", reply)
		}
		if reply = a.want(t, "www.bogus.example. A", "NOERROR 192.0.2.1", transport, testenv.CD); !reply.CheckingDisabled {
			t.Errorf("want CD, got\n%v", reply)
		}
		for question, want := range map[string]string{
			"missing.alg13.example. A":    "NXDOMAIN ad",
			"www.nsec3.example. SRV":      "NOERROR ad",
			"missing.unsigned.example. A": "NXDOMAIN",
			"dangling.alg15.example. A":   "NXDOMAIN ad missing.alg15.example.",
		} {
			wantSOAAlone(t, a.want(t, question, want, transport))
		}
	})
	a.wantFailure(t, "www.bogus.example. A")
	a.wantFailure(t, "www.expired.example. A", "expired")

	a.want(t, "medium.alg13.example. TXT", "NOERROR ad tc", testenv.NoEDNS)
	a.want(t, "huge.alg13.example. TXT", "NOERROR ad tc")
	for _, reply := range []*dns.Msg{a.Ask(t, "medium.alg13.example.", dns.TypeTXT), a.Ask(t, "huge.alg13.example.", dns.TypeTXT, testenv.TCP)} {
		if reply.Truncated || len(reply.Answer) == 0 {
			t.Errorf("want the whole answer, got\n%v", reply)
		}
	}
}

func wantSOAAlone(t *testing.T, reply *dns.Msg) {
	t.Helper()
	if len(reply.Ns) != 1 || reply.Ns[0].Header().Rrtype != dns.TypeSOA {
		t.Errorf("want one SOA as authority, got\n%v", reply)
	}
}

func TestNonRecursiveQueries(t *testing.T) {
	const found, silence = "NOERROR ad 192.0.2.1", ""
	for setting, want := range map[string]struct{ cached, uncached string }{
		"refuse":  {"REFUSED", "REFUSED"},
		"drop":    {silence, silence},
		"cache":   {found, "REFUSED"},
		"resolve": {found, found},
	} {
		t.Run(setting, func(t *testing.T) {
			a := newFixture(t, testenv.XDP("generic"), manyConnections)
			a.start(t, testenv.Config{"non_recursive": setting, "local_records": []string{"nas.lan A 10.0.0.5"}})
			a.wantFromKernel(t, "www.alg13.example. A", found)
			overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
				if a.want(t, "nas.lan. A", "NOERROR aa 10.0.0.5", clearRD, transport).RecursionDesired {
					t.Error("RD is set in the reply to a query without it")
				}
				for question, want := range map[string]string{"www.alg13.example. A": want.cached, "www.alg15.example. A": want.uncached} {
					if want == silence {
						a.wantSilence(t, question, clearRD, transport)
					} else {
						a.want(t, question, want, clearRD, transport)
					}
				}
			})
			if asked := a.Tree.Log.Count("www.alg15.example.", 0) > 0; asked != (setting == "resolve") {
				t.Errorf("a server was asked: %v", asked)
			}
		})
	}
}

func TestSpecialNamesAreAnsweredLocally(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"))
	loopback6, _ := dns.ReverseAddr("::1")
	ula, _ := dns.ReverseAddr("fd00::1")
	for question, want := range map[string]string{
		"localhost. A":                "NOERROR aa 127.0.0.1",
		"app.LocalHost. AAAA":         "NOERROR aa ::1",
		"localhost. MX":               "NOERROR aa",
		"1.0.0.127.in-addr.arpa. PTR": "NOERROR aa localhost.",
		loopback6 + " PTR":            "NOERROR aa localhost.",
		"192.0.2.1. A":                "NOERROR aa 192.0.2.1",
	} {
		a.wantFromKernel(t, question, want)
	}
	for _, name := range []string{"1.0.0.10.in-addr.arpa.", "1.1.168.192.in-addr.arpa.", "1.0.31.172.in-addr.arpa.", ula, "a.invalid.", "a.onion.", "a.local.", "a.home.arpa."} {
		wantSOAAlone(t, a.wantFromKernel(t, name+" PTR", "NXDOMAIN aa"))
	}
	if asked := a.Tree.Log.Queries(); len(asked) > 0 {
		t.Errorf("servers were asked %v", asked)
	}
	a.reload(t, testenv.Config{"special_zones": false})
	a.want(t, "a.onion. PTR", "NXDOMAIN ad")
	a.want(t, "localhost. A", "NOERROR aa 127.0.0.1")
}

func TestMalformedPacketsAreDroppedOrRefused(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"), manyConnections)
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	const header, tail = "\x00\x00\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00", "\x00\x01\x00\x01"
	const hit = header + "\x03www\x05alg13\x07example\x00" + tail
	packets := []string{
		header + "\xc0\x0c" + tail,
		header + "\xc0\xff" + tail,
		header + "\x41a\x00" + tail,
		header + strings.Repeat("\x3f"+strings.Repeat("a", 63), 5) + "\x00" + tail,
		header[:11] + "\x01" + hit[12:] + "\x00\x00\x29\x04\xd0\x00\x00\x00\x00\xff\xff",
		header[:4] + strings.Repeat("\xff", 8) + hit[12:],
	}
	for length := range len(hit) {
		packets = append(packets, hit[:length])
	}
	for _, network := range []string{"udp", "tcp"} {
		for _, packet := range packets {
			conn, err := a.Client.Dial(network, netip.AddrPortFrom(testenv.Edge4, 53))
			testenv.Check(t, err)
			testenv.Check(t, conn.SetDeadline(time.Now().Add(20*time.Millisecond)))
			framed := dns.Conn{Conn: conn}
			if _, err := framed.Write([]byte(packet)); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatal(err)
			}
			if reply, err := framed.ReadMsg(); err == nil && reply.Rcode != dns.RcodeFormatError {
				t.Errorf("%q over %s got\n%v", packet, network, reply)
			}
			conn.Close()
		}
	}
	a.want(t, "www.alg15.example. A", "NOERROR ad 192.0.2.1", testenv.TCP)
}

func TestNoRouteToTheRootsIsNamed(t *testing.T) {
	a := newFixture(t).start(t)
	testenv.Check(t, a.DisconnectUplink())
	a.wantFailure(t, "www.alg13.example. A", "no route")
	testenv.Check(t, a.ConnectUplink())
	a.awaitAnswer(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
}

func TestMetaTypesAreNotResolved(t *testing.T) {
	const name = "www.alg13.example."
	a := newFixture(t).start(t)
	want := func(rcode int, code uint16, types ...uint16) {
		t.Helper()
		for _, qtype := range types {
			reply := a.Ask(t, name, qtype)
			if cause := testenv.ExtendedError(reply); reply.Rcode != rcode || cause == nil || cause.InfoCode != code {
				t.Errorf("want rcode %d with Extended DNS Error %d, got\n%v", rcode, code, reply)
			}
		}
	}
	want(dns.RcodeFormatError, dns.ExtendedErrorCodeInvalidQueryType, dns.TypeNXNAME, dns.TypeNone, dns.TypeOPT, dns.TypeTSIG)
	want(dns.RcodeNotImplemented, dns.ExtendedErrorCodeNotSupported, dns.TypeTKEY, dns.TypeMAILA, dns.TypeMAILB, 129, 248)
	a.refuses(t, []string{"query", name, "NXNAME"}, "FORMERR")
	if asked := a.Tree.Log.Queries(); len(asked) > 0 {
		t.Errorf("servers were asked %v", asked)
	}
	for _, dataType := range []uint16{127, 256} { // on either side of the range
		if reply := a.Ask(t, name, dataType); summary(reply) != "NOERROR ad" {
			t.Errorf("want a secure denial, got\n%v", reply)
		}
	}
}

func TestOnionAndInvalidGoOnlyToServersNamedForThem(t *testing.T) {
	a := newFixture(t, testenv.Config{"trust_anchors": nil, "search": []string{"corp"}, "ndots": 2})
	router, tor := a.privateZone(t, ".", "* A 10.0.0.1"), a.privateZone(t, "onion.", "x A 10.0.0.2")
	router.AddZone(zone.New("corp.", "onion A 10.0.0.3\nalias CNAME x.onion.", zone.Options{Unsigned: true}))
	a.file(t, "resolv.conf", fmt.Sprintln("nameserver", router.Addrs[0]))
	rule := func(match string, s *zone.Server) testenv.Config {
		return testenv.Config{"forward_rules": []testenv.Config{{"match": match, "servers": s.Addrs}}}
	}
	noRoutes := testenv.Config{"forward_zones": nil, "forward_rules": nil, "resolv_conf": nil}
	a.start(t)

	for what, catchAll := range map[string]testenv.Config{
		"zone": forwarding(".", router.Addrs), "rule": rule("*", router), "resolv_conf": {"resolv_conf": "resolv.conf"},
	} {
		t.Run(what, func(t *testing.T) {
			a.reload(t, noRoutes, catchAll)
			for _, question := range []string{"x.onion. A", "x.onion. DS", "a.b.ONION. AAAA", "x.invalid. A"} {
				wantSOAAlone(t, a.want(t, question, "NXDOMAIN aa"))
			}
			a.want(t, "alias.corp. A", "NXDOMAIN x.onion.")
			wantWords(t, a.do(t, "query", "a.b.onion", "--search"), "NXDOMAIN")
			a.want(t, "onion. A", "NOERROR onion.corp. 10.0.0.3")
			for _, name := range []string{"a.home.arpa.", "1.0.0.10.in-addr.arpa.", "a.b.local.", "a.b.test."} {
				a.want(t, name+" A", "NOERROR 10.0.0.1")
			}
		})
	}
	for _, named := range []testenv.Config{forwarding("onion", tor.Addrs), forwarding("x.onion", tor.Addrs), rule("*.onion", tor)} {
		a.reload(t, noRoutes, forwarding(".", router.Addrs), named)
		a.want(t, "x.onion. A", "NOERROR 10.0.0.2")
	}
	for _, q := range router.Log.Queries() {
		if strings.Contains(q.Name, ".onion.") || strings.Contains(q.Name, ".invalid.") {
			t.Errorf("the forwarder was asked for %v", q)
		}
	}

	a.reload(t, noRoutes, forwarding(".", router.Addrs), testenv.Config{"special_zones": false})
	a.want(t, "x.onion. A", "NOERROR 10.0.0.1")
}
