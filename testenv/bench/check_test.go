package main

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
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
