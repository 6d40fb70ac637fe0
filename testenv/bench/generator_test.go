package main

import (
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestChecker(t *testing.T) {
	c := checker{tree: newTree(kinds)}
	check := func(q question, edit func(*dns.Msg)) error {
		reply := c.tree.ZoneOf(q.name()).Answer(q.name(), q.qtype(), false).Copy()
		reply.AuthenticatedData = q.signed
		edit(reply)
		packet, err := reply.Pack()
		testenv.Check(t, err)
		return c.check(q, packet)
	}
	for kind, count := range [kinds]int{oneAddress: 1, twoAddresses: 2, fourAddresses: 4, ipv6Address: 1, alias: 2} {
		for _, signed := range []bool{false, true} {
			testenv.Check(t, check(question{uint32(kind), signed}, func(m *dns.Msg) {
				if len(m.Answer) != count {
					t.Fatalf("want %d records, got %v", count, m)
				}
				m.Answer[0].Header().Ttl--
				m.Answer = append(m.Answer[1:], m.Answer[0])
			}))
		}
	}
	for want, edit := range map[string]func(*dns.Msg){
		"198.19.2.99":     func(m *dns.Msg) { m.Answer[1].(*dns.A).A = []byte{198, 19, 2, 99} },
		"and the zone":    func(m *dns.Msg) { m.Answer = m.Answer[1:] },
		"other.example.":  func(m *dns.Msg) { m.Answer[0].Header().Name = "other.example." },
		"SERVFAIL":        func(m *dns.Msg) { m.Rcode = dns.RcodeServerFailure },
		"no whole answer": func(m *dns.Msg) { m.Truncated = true },
		"its question":    func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeMX },
		"AD is false":     func(m *dns.Msg) { m.AuthenticatedData = false },
		"TTL has grown":   func(m *dns.Msg) { m.Answer[0].Header().Ttl++ },
	} {
		if err := check(question{fourAddresses, true}, edit); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if c.check(question{}, []byte{0}) == nil || c.checked.Load() != 2*kinds {
		t.Errorf("garbage passes, or %d is not the number of right replies", c.checked.Load())
	}
}

// newTestTrial puts the zones' own server on the edge, with hooks, and pins nothing.
func newTestTrial(t *testing.T, w workload, hooks ...zone.Hook) *trial {
	need.Program(t, "ip", "iproute2")
	need.Program(t, "ethtool", "ethtool")
	r := &testbed{Network: testenv.NewWith(t, newTree(0)).Network}
	testenv.Check(t, r.connect())
	server := zone.NewServer(r.Tree.ZoneOf(plainZone))
	server.SetHooks(hooks...)
	listener, err := testenv.On(r.Edge, func() (*zone.Listener, error) { return server.Listen(netip.AddrPortFrom(w.pool().edge, dnsPort)) })
	testenv.Check(t, err)
	t.Cleanup(func() { listener.Close() })

	s, err := newScenario(r, new(w.withDefaults()), 1, 0)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, s.generator.close()) })
	return &trial{scenario: s, checker: checker{tree: r.Tree}}
}

func TestGeneratorReplacesLostQueries(t *testing.T) {
	for name, ipv6 := range map[string]bool{"IPv4": false, "IPv6": true} {
		t.Run(name, func(t *testing.T) {
			trial := newTestTrial(t, workload{cached: 100, ipv6: ipv6}, zone.First(inFlight, zone.Drop()))
			testenv.Check(t, trial.generator.loop(trial.measured, true))
			got, err := pollUntil(t.Context(), trial.generator.poll, func(now counters) bool { return now.answers > 2*inFlight })
			testenv.Check(t, err)
			if got.lost < inFlight || got.failures > 0 {
				t.Errorf("got %+v, want at least %d lost and no failure", got, inFlight)
			}
		})
	}
}

func TestFloodMultipliesItsQueries(t *testing.T) {
	var queries atomic.Uint64
	trial := newTestTrial(t, workload{cached: 100}, func(*zone.Exchange) { queries.Add(1) })
	g := trial.generator
	testenv.Eventually(t, "more queries than seeds", func() bool {
		_, err := g.flood(t.Context(), trial.measured, 1000, 200*time.Millisecond)
		testenv.Check(t, err)
		return queries.Load() > 8*atomic.LoadUint64(&g.state.Sent)
	})
}

func TestFailuresAreNotCountedAsAnswers(t *testing.T) {
	trial := newTestTrial(t, workload{cached: 100}, zone.Rcode(dns.RcodeServerFailure))
	testenv.Check(t, trial.generator.loop(trial.measured, true))
	got, err := pollUntil(t.Context(), trial.generator.poll, func(now counters) bool { return now.failures > 2*inFlight })
	if err != nil || got.answers > 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAWrongReplyEndsTheWatch(t *testing.T) {
	var replies atomic.Int32
	trial := newTestTrial(t, workload{cached: 100}, zone.Rewrite(func(m *dns.Msg) {
		if replies.Add(1) > 3 {
			m.Answer = m.Answer[1:]
		}
	}))
	err := trial.checker.watch(t.Context(), trial.testbed.Client, testenv.Edge4, trial.questions)
	if err == nil || !strings.Contains(err.Error(), "wrong reply") {
		t.Errorf("got %v", err)
	}
}
