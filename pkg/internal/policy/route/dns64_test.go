package route

import (
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The addresses are the examples of RFC 6052 §2.4.
func TestEveryPrefixLengthThereAndBack(t *testing.T) {
	v4 := netip.MustParseAddr("192.0.2.33")
	for text, want := range map[string]string{
		"2001:db8::/32":         "2001:db8:c000:221::",
		"2001:db8:100::/40":     "2001:db8:1c0:2:21::",
		"2001:db8:122::/48":     "2001:db8:122:c000:2:2100::",
		"2001:db8:122:300::/56": "2001:db8:122:3c0:0:221::",
		"2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2100:0",
		"2001:db8:122:344::/96": "2001:db8:122:344::c000:221",
	} {
		prefix := netip.MustParsePrefix(text)
		if got := embed(prefix, v4); got.String() != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
		name, _ := dns.ReverseAddr(want)
		if got, _ := extract(prefix, reversed(wire.MustName(name))); got != v4 {
			t.Errorf("%s leads to %s", name, got)
		}
		for _, other := range []string{name[2:], "0." + name, "g" + name[1:], name + "example"} {
			if got := reversed(wire.MustName(other)); got.IsValid() {
				t.Errorf("%s passes for %s", other, got)
			}
		}
	}
}

func TestTheTTLOfASynthesisedRecord(t *testing.T) {
	c := chainState{Router: &Router{DNS64: wellKnownPrefix}, task: new(resolve.Task)}
	new(resolve.Resolver).Begin(c.task, nil, time.Now(), nil, nil)
	const age = 100
	born := c.task.Second() - age
	for _, tc := range []struct{ a, soa, want uint32 }{{3600, 300, 200}, {150, 300, 50}, {3600, 0, dns64TTL}} {
		a := wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(wire.Root, wire.TypeA, tc.a, []byte{192, 0, 2, 1})}, StoredAt: born}
		denial := wire.AnswerStep{StoredAt: born}
		if tc.soa > 0 {
			denial.Authority = []wire.RRset{wire.SyntheticSOA(wire.Root, tc.soa)}
		}
		step, _ := c.synthesise(wire.Root, &denial, &a)
		if got := step.Answer[0].TTL; got != tc.want {
			t.Errorf("%+v: got %d", tc, got)
		}
	}
}
