package wire

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func FuzzParseName(f *testing.F) {
	for _, text := range []string{"a.B", `\046\.é`, nameOfLen(255), nameOfLen(256)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if name, err := ParseName(text); err == nil {
			equal(t, "length", nameLen([]byte(name)), len(name))
			equal(t, "printed and read again", MustName(name.String()), name)
		}
	})
}

// readByLibrary also reports whether the library would have written just these
// bytes. It forgives much, so only then must we accept them too.
func readByLibrary(packet []byte) (m *dns.Msg, exact bool) {
	m = new(dns.Msg)
	if m.Unpack(packet) != nil || len(m.Question) != 1 {
		return nil, false
	}
	for _, m.Compress = range []bool{false, true} {
		if again, err := m.Copy().Pack(); err == nil && bytes.Equal(again, packet) {
			return m, true
		}
	}
	return m, false
}

func FuzzQueryParse(f *testing.F) {
	g := generator{rand.New(rand.NewPCG(1, 1))}
	for range 8 {
		f.Add(must(g.query().Pack()))
	}
	f.Add(message(RD, 1, 1, 1, questionA+recordBytes(TypeA, ClassIN, "1234")+plainOPT))
	f.Add(message(RD, 2, 0, 2, questionA+questionA+plainOPT+plainOPT))
	f.Fuzz(func(t *testing.T, packet []byte) {
		checkAnyQuery(t, packet)
		var q Query
		accepted := q.Parse(packet)
		m, exact := readByLibrary(packet)
		if exact {
			equal(t, "accepted", accepted, !m.Response)
			equal(t, "bad name", q.BadName, false)
		}
		if m == nil || !accepted || q.Malformed || q.BadName {
			return
		}
		udpSize, do, version := uint16(MinUDPSize), false, uint8(0)
		if opt := m.IsEdns0(); opt != nil {
			udpSize, do, version = max(udpSize, opt.UDPSize()), opt.Do(), opt.Version()
		}
		key, asked := q.AppendKey(nil), m.Question[0]
		equal(t, "fields",
			[...]any{q.ID, q.Standard(), key.Name(), key.Type(), q.Class, q.EDNS, q.UDPSize, q.Version, key.DO(), key.CD()},
			[...]any{m.Id, m.Opcode == 0, MustName(asked.Name), Type(asked.Qtype), Class(asked.Qclass), m.IsEdns0() != nil, udpSize, version, do, m.CheckingDisabled})
	})
}

func FuzzParseReply(f *testing.F) {
	g := generator{rand.New(rand.NewPCG(1, 1))}
	for _, form := range dataForms {
		m := g.reply()
		m.Answer, m.Ns, m.Extra = g.rrset(g.name(), form), nil, nil
		f.Add(must(m.Pack()))
	}
	explained := g.reply().SetEdns0(1232, true)
	explained.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: 6, ExtraText: "why"}}
	f.Add(must(explained.Pack()))
	f.Fuzz(func(t *testing.T, packet []byte) {
		checkAnyReply(t, packet)
		got, err := ParseReply(packet)
		want, exact := readByLibrary(packet)
		if exact {
			equal(t, "accepted", err == nil, want.Response && want.Opcode == dns.OpcodeQuery)
		}
		if err != nil || want == nil || want.Truncated || len(got.Malformed) > 0 {
			return
		}
		asked := want.Question[0]
		equal(t, "question", got.Question, Question{MustName(asked.Name), Type(asked.Qtype), Class(asked.Qclass)})
		equal(t, "answer", essence(flatten(got.Answer), asked.Qclass), essence(want.Answer, asked.Qclass))
		equal(t, "authority", essence(flatten(got.Authority), asked.Qclass), essence(want.Ns, asked.Qclass))
		equal(t, "additional", essence(flatten(got.Additional), asked.Qclass), essence(want.Extra, asked.Qclass))
	})
}

// essence lists the records of a class without what grouping changes: order,
// repeats and TTLs. Opaque data is left out, as the library follows pointers in some.
func essence(rrs []dns.RR, class uint16) string {
	lines := map[string]bool{}
	for _, rr := range rrs {
		h := rr.Header()
		if h.Class != class || h.Rrtype == dns.TypeOPT {
			continue
		}
		line := fmt.Sprint(MustName(h.Name), " ", Type(h.Rrtype), " ")
		if layoutOf(Type(h.Rrtype)) != (layout{tail: anyLen}) {
			line += strings.TrimPrefix(rr.String(), h.String())
		}
		lines[line] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(lines)), "\n")
}
