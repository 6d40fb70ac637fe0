package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// wildcardAsker returns a function that asks for a new name in an unsigned zone
// of zone.Sample, so that each call takes an upstream query.
func (a fixture) wildcardAsker(t *testing.T, origin string) func() string {
	asked := 0
	return func() string {
		asked++
		return summary(a.Ask(t, fmt.Sprintf("n%d.wild.%s", asked, origin), dns.TypeA))
	}
}

const wildcardSummary = "NOERROR 192.0.2.2"

// newNames counts the different wildcard names that a server was asked for. A
// probe repeats an old one.
func newNames(s *zone.Server) int {
	names := map[string]bool{}
	for _, q := range s.Log.Queries() {
		if strings.Contains(q.Name, ".wild.") {
			names[q.Name] = true
		}
	}
	return len(names)
}

func TestFailedServerIsAvoidedProbedAndUsedAgain(t *testing.T) {
	a := newFixture(t).start(t, testenv.Config{"upstream_ipv6": false})
	failed, steady := a.Tree.NewServer("a.pair.example."), a.Tree.NewServer("b.pair.example.")
	a.Tree.Add("pair.example.", zone.Sample, zone.Options{Unsigned: true}, failed, steady)
	ask := a.wildcardAsker(t, "pair.example.")
	askUntil := func(what string, done func() bool) {
		testenv.Eventually(t, what, func() bool {
			if got := ask(); got != wildcardSummary {
				t.Fatalf("got %q while waiting for %s", got, what)
			}
			return done()
		})
	}

	failed.SetHooks(zone.Drop())
	askUntil("a query to the silent server", func() bool { return failed.Log.Total() > 0 })
	const queries = 50
	for range queries {
		ask()
	}
	if got := newNames(failed); got > queries/10 {
		t.Errorf("the silent server got %d of %d names", got, queries)
	}

	askUntil("a probe", func() bool { return failed.Log.Count(".", dns.TypeNS) > 0 })
	failed.SetHooks()
	before := newNames(failed)
	askUntil("the server's share of the queries", func() bool { return newNames(failed) > before+5 })
}

func TestZoneWhoseServerWasDownAnswersAgain(t *testing.T) {
	a := newFixture(t).start(t)
	server := a.Tree.ServerOf("unsigned.example.")
	a.StopServer(server)
	a.wantFailure(t, "www.unsigned.example. A", "no server of unsigned.example.", "refused")
	testenv.Check(t, a.StartServer(server))
	a.awaitAnswer(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
}

func TestSilentRootsAreNamedInTime(t *testing.T) {
	a := newFixture(t).start(t)
	a.Tree.ServerOf(".").SetHooks(zone.Drop())
	reply := a.want(t, "www.alg13.example. A", "SERVFAIL", testenv.Within(10*time.Second))
	wantWords(t, fmt.Sprint(testenv.ExtendedError(reply)), "No Reachable Authority", "no server of . answers")
}

func TestBuiltInRootHintsArePrimed(t *testing.T) {
	a := newFixture(t)
	var hints []netip.Addr
	for addr := range strings.FieldsSeq(`198.41.0.4 170.247.170.2 192.33.4.12 199.7.91.13 192.203.230.10 192.5.5.241
		192.112.36.4 198.97.190.53 192.36.148.17 192.58.128.30 193.0.14.129 199.7.83.42 202.12.27.33`) {
		hints = append(hints, netip.MustParseAddr(addr))
	}
	// The servers host claims these addresses, and the root zone names another server.
	hinted, current := a.Tree.NewServer("root-servers.net.", hints...), a.Tree.ServerOf(".")
	hinted.AddZone(a.Tree.ZoneOf("."))
	a.start(t, testenv.Config{"root_servers": nil, "upstream_ipv6": false, "aggressive_nsec": false})

	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	testenv.Eventually(t, "a query to the server that priming named", func() bool {
		a.want(t, fmt.Sprintf("tld%d. A", a.Tree.Log.Total()), "NXDOMAIN ad")
		return current.Log.Total() > 0
	})
	if hinted.Log.Count(".", dns.TypeNS) == 0 {
		t.Errorf("no priming query among %v", hinted.Log.Queries())
	}
}

func TestSpoofedRepliesAreIgnored(t *testing.T) {
	a := newFixture(t).start(t)
	spoof := func(edit func(*dns.Msg)) zone.Hook {
		return zone.Spoof(func(m *dns.Msg) {
			m.Answer = zone.Parse(".", m.Question[0].Name+" A 203.0.113.6")
			edit(m)
		})
	}
	a.Tree.ServerOf("unsigned.example.").SetHooks(
		spoof(func(m *dns.Msg) { m.Id++ }),
		spoof(func(m *dns.Msg) { m.Response = false }),
		spoof(func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify }),
		spoof(func(m *dns.Msg) { m.Question = nil }),
		spoof(func(m *dns.Msg) { m.Question = slices.Repeat(m.Question, 2) }),
	)
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
}

func TestCutReplyIsNeverAnAnswer(t *testing.T) {
	a := newFixture(t).start(t)
	server := a.Tree.ServerOf("unsigned.example.")
	cut := zone.Mangle(func(packet []byte) []byte { return packet[:len(packet)-5] })
	server.SetHooks(zone.OverUDP(cut))
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	server.SetHooks(cut)
	a.wantFailure(t, "www.unsigned.example. AAAA", "malformed")
}

func TestHostileZonesFailAndOthersAnswer(t *testing.T) {
	a := newFixture(t).start(t)
	hostile := a.Tree.Add("evil.example.", "a CNAME b\nb CNAME a\nx NS ns.y\ny NS ns.x", zone.Options{Unsigned: true})
	for i := range 100 {
		hostile.Add(fmt.Sprintf("n%d CNAME n%d\nmany NS n%[1]d.unsigned.test.", i, i+1))
	}
	a.wantFailure(t, "a.evil.example. A", "loop of CNAME links")
	a.wantFailure(t, "n0.evil.example. A", "limit of 16 CNAME links")
	a.wantFailure(t, "www.x.evil.example. A", "loop of name servers")
	a.wantFailure(t, "www.many.evil.example. A", "limit of 5 failed look-ups")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
}

func TestDelegationToOurselvesFailsAtOnce(t *testing.T) {
	a := newFixture(t).start(t)
	a.Tree.ZoneOf("unsigned.example.").Add("self NS ns.self\nns.self A " + testenv.Edge4.String())
	cause := testenv.ExtendedError(a.want(t, "www.self.unsigned.example. A", "SERVFAIL"))
	if cause == nil || cause.InfoCode != dns.ExtendedErrorCodeNoReachableAuthority {
		t.Fatalf("the cause is %v", cause)
	}
	wantWords(t, cause.ExtraText, "REFUSED")
}
