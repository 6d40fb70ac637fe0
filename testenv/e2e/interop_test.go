package e2e

// These are faults that other resolvers have shipped. Those that need no socket
// are tested in pkg/internal/resolver/resolve.

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestBareFORMERRToEDNSIsRetriedWithout(t *testing.T) {
	a := newFixture(t).start(t)
	a.Tree.ServerOf("unsigned.example.").SetHooks(zone.RejectEDNS())
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.example. AAAA", "NOERROR 2001:db8::1")
}

func TestTruncatedAndOversizedRepliesArriveWhole(t *testing.T) {
	for name, tc := range map[string]struct {
		config testenv.Config
		hook   zone.Hook
	}{
		"truncated":             {nil, zone.Truncate()},
		"above the size asked":  {nil, zone.Oversize()},
		"above what is read in": {testenv.Config{"max_udp_size": 1500}, zone.Oversize()},
	} {
		t.Run(name, func(t *testing.T) {
			const huge = "huge.unsigned.example."
			a := newFixture(t).start(t, tc.config)
			a.Tree.ServerOf(huge).SetHooks(tc.hook)
			a.want(t, huge+" TXT", "NOERROR tc")
			whole := testenv.Answers(a.Tree.ZoneOf(huge).Answer(huge, dns.TypeTXT, false))
			a.want(t, huge+" TXT", "NOERROR "+whole[0], testenv.TCP)
		})
	}
}

func TestReplyToAnotherQuestionIsIgnored(t *testing.T) {
	otherQuestions := []func(*dns.Question){
		func(q *dns.Question) { q.Name = "a.b.ent.unsigned.example." },
		func(q *dns.Question) { q.Qtype = dns.TypeAAAA },
		func(q *dns.Question) { q.Qclass = dns.ClassCHAOS },
	}
	for transport, hooks := range map[string][]zone.Hook{"UDP": nil, "TCP": {zone.Truncate()}} {
		t.Run(transport, func(t *testing.T) {
			a := newFixture(t).start(t)
			for _, edit := range otherQuestions {
				spoof := zone.Spoof(func(m *dns.Msg) {
					edit(&m.Question[0])
					m.Answer = zone.Parse("unsigned.example.", "www A 203.0.113.6\na.b.ent A 203.0.113.6")
				})
				onTransport := func(q zone.Query) bool { return q.TCP == (transport == "TCP") }
				hooks = append(hooks, zone.For("www.unsigned.example.", 0, zone.When(onTransport, spoof)))
			}
			a.Tree.ServerOf("unsigned.example.").SetHooks(hooks...)
			a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
			a.want(t, "a.b.ent.unsigned.example. A", "NOERROR 192.0.2.3")
		})
	}
}

// A cacheHit asks until the cache under test gives the wanted reply, and returns that.
type cacheHit func(t *testing.T, question, want string, options ...testenv.QueryOption) *dns.Msg

// inEachCache runs a subtest for the daemon's cache and one for the kernel's.
func inEachCache(t *testing.T, test func(*testing.T, fixture, cacheHit)) {
	t.Parallel()
	t.Run("daemon", func(t *testing.T) {
		a := newFixture(t).start(t)
		test(t, a, func(t *testing.T, question, want string, options ...testenv.QueryOption) *dns.Msg {
			t.Helper()
			a.want(t, question, want, options...)
			return a.want(t, question, want, options...)
		})
	})
	t.Run("kernel", func(t *testing.T) {
		a := newFixture(t).start(t, testenv.XDP("generic"))
		test(t, a, a.wantFromKernel)
	})
}

func TestCachesKeepCDAndDOApart(t *testing.T) {
	inEachCache(t, func(t *testing.T, a fixture, hit cacheHit) {
		hit(t, "www.bogus.example. A", "NOERROR 192.0.2.1", testenv.CD)
		a.wantFailure(t, "www.bogus.example. A", "does not match")

		for _, options := range [][]testenv.QueryOption{nil, {testenv.DO}, nil} {
			if reply := hit(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", options...); len(reply.Answer) != 1+len(options) {
				t.Errorf("want a signature with DO and only then, got\n%v", reply)
			}
		}
	})
}

func padding(size int) dns.EDNS0 { return &dns.EDNS0_PADDING{Padding: make([]byte, size)} }

func TestCachesHeedTheClientsSize(t *testing.T) {
	inEachCache(t, func(t *testing.T, a fixture, hit cacheHit) {
		const long = "long.unsigned.example."
		a.Tree.ZoneOf(long).Add("long TXT " + strings.Repeat(strings.Repeat("x", 199)+" ", 3))
		// A packet on a veth can't grow by 600 bytes, so the query brings the room along.
		roomy := func(q *testenv.Query) { q.Msg.IsEdns0().Option = []dns.EDNS0{padding(400)} }
		hit(t, long+" TXT", summary(a.Ask(t, long, dns.TypeTXT, testenv.TCP)), roomy)
		a.want(t, long+" TXT", "NOERROR tc", testenv.NoEDNS)
		a.want(t, long+" TXT", "NOERROR tc", roomy, func(q *testenv.Query) { q.Msg.IsEdns0().SetUDPSize(600) })

		hit(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
		if reply := hit(t, "www.unsigned.example. A", "NOERROR 192.0.2.1", testenv.NoEDNS); len(reply.Extra) > 0 {
			t.Errorf("want no OPT record, got\n%v", reply)
		}
	})
}

func TestCookiesAndLetterCaseStillHit(t *testing.T) {
	withCookie := func(cookie string) testenv.QueryOption {
		return func(q *testenv.Query) {
			q.Msg.IsEdns0().Option = []dns.EDNS0{
				&dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie},
				padding(20),
			}
		}
	}
	inEachCache(t, func(t *testing.T, a fixture, hit cacheHit) {
		hit(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", withCookie("0102030405060708"))
		before := a.status(t)
		const mixed = "wWw.ALG13.Example."
		if reply := a.want(t, mixed+" A", "NOERROR ad 192.0.2.1", withCookie("1112131415161718")); reply.Question[0].Name != mixed {
			t.Errorf("want the question echoed, got\n%v", reply)
		}
		if after := a.status(t); after.Queries.Misses != before.Queries.Misses || after.XDP.Misses != before.XDP.Misses {
			t.Errorf("the query missed: before %+v, after %+v", before, after)
		}
	})
}
