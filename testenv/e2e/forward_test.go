package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// forwarding sends a zone to servers, with more keys for their group.
func forwarding(origin string, servers any, keys ...testenv.Config) testenv.Config {
	return testenv.Config{"forward_zones": testenv.Config{origin: testenv.Config{"servers": servers}.With(keys...)}}
}

func (a fixture) reload(t *testing.T, configs ...testenv.Config) {
	t.Helper()
	testenv.Check(t, a.Configure(configs...))
	a.do(t, "reload")
}

// wantNoIteration fails if the edge itself has asked a server of the tree.
func (a fixture) wantNoIteration(t *testing.T) {
	t.Helper()
	for _, q := range a.Tree.Log.Queries() {
		if from := q.From.Addr(); from == testenv.Uplink4 || from == testenv.Uplink6 {
			t.Errorf("%v was asked for %v", q.To, q)
		}
	}
}

func TestForwardingToUnbound(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	a.start(t, forwarding(".", a.Unbound(t).Addrs, testenv.Config{"validate": false}))
	a.wantFromKernel(t, "alias.alg13.example. A", "NOERROR www.alg13.example. 192.0.2.1") // the forwarder's AD is only a claim
	wantSOAAlone(t, a.wantFromKernel(t, "missing.alg13.example. A", "NXDOMAIN"))
	a.wantFailure(t, "www.bogus.example. A")
	if reply := a.Ask(t, "huge.alg13.example.", dns.TypeTXT, testenv.TCP); len(reply.Answer) == 0 {
		t.Errorf("want an answer too long for UDP, got\n%v", reply)
	}

	a.reload(t, testenv.Config{"forward_zones": testenv.Config{".": testenv.Config{"validate": true}}})
	for question, want := range map[string]string{
		"alias.alg13.example. A":   "NOERROR ad www.alg13.example. 192.0.2.1",
		"x.wild.alg8.example. A":   "NOERROR ad 192.0.2.2",
		"missing.nsec3.example. A": "NXDOMAIN ad",
		"www.alg15.example. SRV":   "NOERROR ad",
		"www.unsigned.example. A":  "NOERROR 192.0.2.1",
		"www.unsigned.test. A":     "NOERROR 192.0.2.1",
	} {
		a.wantFromKernel(t, question, want)
	}
	a.wantFailure(t, "www.bogus.example. A")
	a.wantFailure(t, "www.expired.example. A", "expired")
	a.want(t, "www.bogus.example. A", "NOERROR 192.0.2.1", testenv.CD)
	a.wantNoIteration(t)
}

func TestForwardingToUnboundOverTLS(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"))
	unbound := a.Unbound(t)
	addr, cert := unbound.Addrs[0].String(), unbound.Certificate
	use := func(server string, keys testenv.Config) {
		a.reload(t, testenv.Config{"forward_zones": nil}, forwarding(".", []string{server}, keys))
	}
	for i, keys := range []testenv.Config{
		{"use_tls": true, "cafile": cert.CAFile, "server_name": cert.Name},
		{"use_tls": true, "capath": filepath.Dir(cert.CAFile)},
		{"use_tls": true, "verify": false},
	} {
		use(addr, keys)
		a.wantFromKernel(t, fmt.Sprintf("www.alg%d.example. A", 13+i), "NOERROR ad 192.0.2.1")
	}
	// What an unchecked server has said must not outlast the demand for a check.
	use(addr, testenv.Config{"use_tls": true})
	a.wantFailure(t, "www.alg15.example. A", "certificate")
	use("tls://"+addr, testenv.Config{"cafile": cert.CAFile, "server_name": "other.test"})
	a.wantFailure(t, "www.alg8.example. A", "certificate")
	a.wantNoIteration(t)
}

func TestStubZoneOnNSD(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	child := a.privateZone(t, "team.lab.example.", "www A 10.0.2.1")
	lab := zone.New("lab.example.", fmt.Sprintf(`
		www     A     10.0.1.1
		out     CNAME www.alg13.example.
		team    NS    ns.team
		ns.team A     %v`, child.Addrs[0]), zone.Options{})
	a.start(t, testenv.Config{"stub_zones": testenv.Config{"lab.example": testenv.Config{"servers": a.NSD(t, lab).Addrs}}})
	a.wantFromKernel(t, "www.lab.example. A", "NOERROR 10.0.1.1")
	a.wantFromKernel(t, "www.team.lab.example. A", "NOERROR 10.0.2.1")
	a.wantFromKernel(t, "out.lab.example. A", "NOERROR www.alg13.example. 192.0.2.1")
	wantSOAAlone(t, a.wantFromKernel(t, "missing.lab.example. A", "NXDOMAIN"))
	if child.Log.Queries()[0].Msg.RecursionDesired {
		t.Error("an authority was asked to recurse")
	}

	a.reload(t, testenv.Config{"trust_anchors": append(a.Tree.TrustAnchors(), lab.DS()[0].String())})
	a.want(t, "www.lab.example. A", "NOERROR ad 10.0.1.1")
	a.want(t, "missing.lab.example. A", "NXDOMAIN ad")
	a.want(t, "www.team.lab.example. A", "NOERROR 10.0.2.1")
}

func TestPrivateZoneUnderASignedParent(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.alg13.example.", "* A 10.0.0.7")
	a.start(t)
	a.wantFromKernel(t, "host.corp.alg13.example. A", "NXDOMAIN ad")

	a.reload(t, forwarding("corp.alg13.example", corp.Addrs))
	a.want(t, "corq.alg13.example. A", "NXDOMAIN ad") // its proof covers the private zone too
	a.want(t, "corp.alg13.example. DS", "NXDOMAIN ad")
	a.wantFromKernel(t, "host.corp.alg13.example. A", "NOERROR 10.0.0.7")

	a.StopServer(corp)
	a.Tree.Log.Reset()
	a.wantFailure(t, "secret.corp.alg13.example. A", "corp.alg13.example")
	a.wantNoIteration(t)
	testenv.Check(t, a.StartServer(corp))
	testenv.Eventually(t, "an answer once the forwarder is back", func() bool {
		reply := a.Ask(t, "secret.corp.alg13.example.", dns.TypeA)
		if reply.Rcode == dns.RcodeNameError {
			t.Fatalf("the public denial hides the zone:\n%v", reply)
		}
		return summary(reply) == "NOERROR 10.0.0.7"
	})
}

func TestForwardFirstFallsBackToIteration(t *testing.T) {
	a := newFixture(t)
	inside := a.privateZone(t, "alg13.example.", "* A 10.0.0.7")
	a.start(t, forwarding("alg13.example", inside.Addrs, testenv.Config{"first": true}))
	a.want(t, "host.alg13.example. A", "NOERROR 10.0.0.7")
	inside.SetHooks(zone.Rcode(dns.RcodeRefused))
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	a.StopServer(inside)
	a.want(t, "www.alg13.example. AAAA", "NOERROR ad 2001:db8::1")
	a.reload(t, forwarding("alg13.example", inside.Addrs, testenv.Config{"validate": true}))
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
}

func TestRulesComeBeforeTheLongestZone(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	server := func(n int) []netip.Addr { return a.privateZone(t, ".", fmt.Sprint("* A 10.0.0.", n)).Addrs }
	a.start(t, forwarding(".", server(1), testenv.Config{"validate": false}), forwarding("corp", server(2)), forwarding("dev.corp", server(3)),
		testenv.Config{"forward_rules": []testenv.Config{
			{"match": "db.dev.corp", "servers": server(4)},
			{"match": "*.db.dev.corp", "servers": server(5)},
			{"match": "a.db.dev.corp", "servers": server(6)},
		}})
	for name, n := range map[string]int{"www.example.": 1, "app.corp.": 2, "app.dev.corp.": 3, "db.dev.corp.": 4, "a.db.dev.corp.": 5} {
		a.wantFromKernel(t, name+" A", fmt.Sprint("NOERROR 10.0.0.", n))
	}
}

func TestStrategiesChooseAndFailOver(t *testing.T) {
	const queries = 10
	// The first server is the slow one.
	for strategy, fair := range map[string]func(slow, fast int) bool{
		"ordered":          func(slow, fast int) bool { return slow >= queries },
		"round-robin":      func(slow, fast int) bool { return slow >= queries/2 && fast >= queries/2 && slow < queries },
		"fastest-response": func(slow, fast int) bool { return slow < fast },
		"lowest-latency":   func(slow, fast int) bool { return slow < fast },
		"parallel":         func(slow, fast int) bool { return slow > queries/2 && fast > queries/2 },
	} {
		t.Run(strategy, func(t *testing.T) {
			a := newFixture(t)
			slow, fast := a.privateZone(t, "corp.", "* A 10.0.0.7"), a.privateZone(t, "corp.", "* A 10.0.0.7")
			slow.SetHooks(zone.Delay(200 * time.Millisecond))
			a.start(t, forwarding("corp", slices.Concat(slow.Addrs, fast.Addrs), testenv.Config{"strategy": strategy}))
			for i := range queries {
				a.want(t, fmt.Sprintf("n%d.corp. A", i), "NOERROR 10.0.0.7")
			}
			if !fair(slow.Log.Total(), fast.Log.Total()) {
				t.Errorf("the slow server had %d queries, the fast one %d", slow.Log.Total(), fast.Log.Total())
			}
			fast.SetHooks(zone.Drop())
			a.want(t, "silent.corp. A", "NOERROR 10.0.0.7")
			fast.SetHooks()
			a.StopServer(slow)
			a.want(t, "closed.corp. A", "NOERROR 10.0.0.7")
		})
	}
}

func TestTLSConnectionIsReusedAndMayBeClosed(t *testing.T) {
	a := newFixture(t)
	corp := a.privateZone(t, "corp.", "* A 10.0.0.7")
	cert, err := testenv.NewCertificate(a.Dir, "dot.corp")
	testenv.Check(t, err)
	listener, err := a.StartTLSServer(corp, corp.Addrs[0], cert)
	testenv.Check(t, err)
	a.start(t, forwarding("corp", corp.Addrs, testenv.Config{"use_tls": true, "cafile": cert.CAFile, "server_name": cert.Name, "retries": 0}))
	for i := range 5 {
		a.want(t, fmt.Sprintf("reused%d.corp. A", i), "NOERROR 10.0.0.7")
	}
	if n := listener.Connections(); n != 1 {
		t.Errorf("got %d connections, want 1", n)
	}
	corp.SetHooks(zone.CloseAfter(20 * time.Millisecond))
	for i := range 30 {
		a.want(t, fmt.Sprintf("closed%d.corp. A", i), "NOERROR 10.0.0.7")
		time.Sleep(time.Duration(i) * time.Millisecond) // before, at and after the close
	}
}

func TestResolvConfGivesServersAndSearchList(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	cluster := a.privateZone(t, "cluster.local.", `
		db.apps   A 10.0.0.1
		db        A 10.0.0.2
		api.infra A 10.0.0.3`)
	cluster.AddZone(zone.New(".", "only.here A 10.0.0.4", zone.Options{Unsigned: true}))
	a.file(t, "resolv.conf", fmt.Sprintf("nameserver %v\nnameserver %v\nsearch apps.cluster.local cluster.local\noptions ndots:2\n", testenv.Edge4, cluster.Addrs[0]))
	a.start(t, testenv.Config{"resolv_conf": "resolv.conf", "trust_anchors": nil})
	a.wantFromKernel(t, "db. A", "NOERROR db.apps.cluster.local. 10.0.0.1")
	a.wantFromKernel(t, "api.infra. A", "NOERROR api.infra.cluster.local. 10.0.0.3")
	a.want(t, "only.here. A", "NOERROR 10.0.0.4")
	a.want(t, "nowhere. A", "NXDOMAIN")

	// A flush of the name that was skipped reaches the short name's answer too.
	cluster.AddZone(zone.New("apps.cluster.local.", "api.infra A 10.0.0.5", zone.Options{Unsigned: true}))
	a.do(t, "cache", "flush", "api.infra.apps.cluster.local")
	a.want(t, "api.infra. A", "NOERROR api.infra.apps.cluster.local. 10.0.0.5")

	a.reload(t, testenv.Config{"search": []string{"cluster.local"}})
	a.want(t, "db. A", "NOERROR db.cluster.local. 10.0.0.2")
	a.wantNoIteration(t)
}

func TestOutgoingIPAndHiddenTTL(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	source := netip.MustParsePrefix("10.54.0.77/24")
	testenv.Check(t, a.Edge.AddAddr(testenv.UplinkDevice, source))
	a.start(t, testenv.Config{"outgoing_ip": source.Addr(), "upstream_ipv6": false, "hide_ttl": true, "local_records": []string{"nas.lan A 10.0.0.5"}})
	for question, want := range map[string]string{
		"www.alg13.example. A": "NOERROR ad 192.0.2.1", "missing.alg13.example. A": "NXDOMAIN ad", "nas.lan. A": "NOERROR aa 10.0.0.5",
	} {
		for _, reply := range []*dns.Msg{a.want(t, question, want), a.wantFromKernel(t, question, want)} {
			if ttl := slices.Concat(reply.Answer, reply.Ns)[0].Header().Ttl; ttl != 0 {
				t.Errorf("%s shows the TTL %d", question, ttl)
			}
		}
	}
	for _, q := range a.Tree.Log.Queries() {
		if q.From.Addr() != source.Addr() {
			t.Errorf("%v came from %v", q, q.From)
		}
	}
}

func TestForwardingToOurselvesIsRefused(t *testing.T) {
	a := newFixture(t, forwarding(".", []netip.Addr{testenv.Edge4}))
	a.wantStartFailure(t, testenv.Edge4.String())
	testenv.Check(t, a.Configure(testenv.Config{"listen": []string{"0.0.0.0:53"}}))
	a.wantStartFailure(t, testenv.Edge4.String())
	a.file(t, "resolv.conf", "nameserver 127.0.0.1\n")
	testenv.Check(t, a.Configure(testenv.Config{"forward_zones": nil, "resolv_conf": "resolv.conf"}))
	a.wantStartFailure(t, "resolv.conf", "itself")
}

func TestConfigOverridesTheSearchOfResolvConf(t *testing.T) {
	a := newFixture(t, testenv.Config{"resolv_conf": "resolv.conf", "trust_anchors": nil})
	corp := a.privateZone(t, "corp.", "db A 10.0.0.1\ndb.eu A 10.0.0.2")
	corp.AddZone(zone.New(".", "", zone.Options{Unsigned: true}))
	a.file(t, "resolv.conf", fmt.Sprintf("nameserver %v\nsearch corp\noptions ndots:2\n", corp.Addrs[0]))
	a.start(t)

	const bare, dotted, absent = "NOERROR db.corp. 10.0.0.1", "NOERROR db.eu.corp. 10.0.0.2", "NXDOMAIN"
	for _, tc := range []struct {
		keys         testenv.Config
		bare, dotted string
	}{
		{testenv.Config{"search": []string{}}, absent, absent},
		{testenv.Config{"ndots": 0}, absent, absent},
		{testenv.Config{"ndots": 1}, bare, absent},
		{testenv.Config{}, bare, dotted},
	} {
		t.Run(fmt.Sprint(tc.keys), func(t *testing.T) {
			check := func() {
				a.want(t, "db. A", tc.bare)
				a.want(t, "db.eu. A", tc.dotted)
			}
			a.reload(t, testenv.Config{"search": nil, "ndots": nil}, tc.keys)
			check()
			a.file(t, "config.json", a.do(t, "config", "show"))
			a.do(t, "reload")
			check()
		})
	}
}
