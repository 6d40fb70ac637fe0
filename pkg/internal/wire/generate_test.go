package wire

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// A generator makes DNS data with miekg/dns, the independent codec that these tests compare with.
type generator struct{ *rand.Rand }

// forSeeds checks a property on generated data, and names the first seed that fails.
func forSeeds(t *testing.T, seeds uint64, property func(generator)) {
	t.Helper()
	var seed uint64
	defer func() {
		if seed < seeds {
			t.Logf("with seed %d", seed)
		}
	}()
	for ; seed < seeds; seed++ {
		if property(generator{rand.New(rand.NewPCG(seed, 0))}); t.Failed() {
			return
		}
	}
}

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) flip() bool { return g.IntN(2) == 0 }

// name draws on few labels, so that names share suffixes and differ by case alone.
func (g generator) name() string {
	name := ""
	for range g.IntN(5) {
		name += pick(g, "a", "A", "b", "ab", "Zz", "*", `a\.b`, `\000`, `\001a`, `\192\012`, `\[`, strings.Repeat("x", 60)) + "."
	}
	return dns.Fqdn(name)
}

// dataForms has a form for each type with a layout, and for some that are opaque. NAME stands for a name.
var dataForms = []string{
	"A 192.0.2.NUM", "AAAA 2001:db8::NUM", "NS NAME", "CNAME NAME", "PTR NAME", "DNAME NAME",
	"MD NAME", "MF NAME", "MB NAME", "MG NAME", "MR NAME", "MINFO NAME NAME", "RP NAME NAME",
	"SOA NAME NAME NUM 2 3 4 5", "MX NUM NAME", "AFSDB NUM NAME", "RT NUM NAME", "KX NUM NAME", "PX NUM NAME NAME",
	"SRV NUM 2 3 NAME", `NAPTR NUM 2 "U" "" "!^.*$!Up!" NAME`, "NSEC NAME A RRSIG", "DS NUM 13 2 ABCD", "DNSKEY 257 3 NUM QUJD",
	`TXT "Text NUM" "\192\012"`, `HTTPS NUM NAME alpn="h2"`, `TYPE65280 \# 2 c00c`,
}

func (g generator) record(owner string, ttl uint32, form string) dns.RR {
	for strings.Contains(form, " NAME") {
		form = strings.Replace(form, " NAME", " "+g.name(), 1)
	}
	return must(dns.NewRR(fmt.Sprintf("%s %d IN %s", owner, ttl, strings.ReplaceAll(form, "NUM", fmt.Sprint(g.IntN(200))))))
}

// rrset returns distinct records of one type, and maybe their signature.
func (g generator) rrset(owner, form string) (rrs []dns.RR) {
	ttl := 100 + g.Uint32N(1000)
	for range 1 + g.IntN(4) {
		rr := g.record(owner, ttl, form)
		if !slices.ContainsFunc(rrs, func(have dns.RR) bool { return strings.EqualFold(have.String(), rr.String()) }) {
			rrs = append(rrs, rr)
		}
	}
	if g.flip() {
		covered := dns.Type(rrs[0].Header().Rrtype).String()
		rrs = append(rrs, g.record(owner, ttl, "RRSIG "+covered+" 13 NUM 300 20300101000000 20200101000000 7 NAME QUJD"))
	}
	return rrs
}

// section returns up to limit sets, no two with the same owner and type.
func (g generator) section(limit int) (rrs []dns.RR) {
	for _, i := range g.Perm(len(dataForms))[:g.IntN(limit+1)] {
		rrs = append(rrs, g.rrset(g.name(), dataForms[i])...)
	}
	return rrs
}

func (g generator) query() *dns.Msg {
	m := &dns.Msg{Question: []dns.Question{{Name: g.name(), Qtype: uint16(g.Uint32()), Qclass: dns.ClassINET}}}
	m.Id, m.RecursionDesired, m.CheckingDisabled, m.AuthenticatedData = uint16(g.Uint32()), g.flip(), g.flip(), g.flip()
	m.Authoritative, m.Truncated, m.Zero, m.Rcode = g.flip(), g.flip(), g.flip(), g.IntN(16) // none may be echoed
	if g.flip() {
		opt := m.SetEdns0(pick[uint16](g, 0, 512, 700, 1232, 65535), g.flip()).IsEdns0()
		for range g.IntN(3) {
			opt.Option = append(opt.Option, &dns.EDNS0_PADDING{Padding: make([]byte, g.IntN(20))})
		}
	}
	return m
}

func (g generator) reply() *dns.Msg {
	m := g.query()
	m.Response, m.Truncated, m.Compress = true, false, g.flip()
	m.Answer, m.Ns, m.Extra = g.section(len(dataForms)), g.section(3), append(g.section(3), m.Extra...)
	return m
}

// damaged cuts packet short, or changes a few of its bytes.
func (g generator) damaged(packet []byte) []byte {
	if g.IntN(4) == 0 {
		return packet[:g.IntN(len(packet))]
	}
	for range 1 + g.IntN(3) {
		packet[g.IntN(len(packet))] = pick(g, 0, 1, 2, 12, 41, 63, 64, 0xC0, 0xFF, byte(g.Uint32()))
	}
	return packet
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func records(texts ...string) (rrs []dns.RR) {
	for _, text := range texts {
		rrs = append(rrs, must(dns.NewRR(text)))
	}
	return rrs
}

func sets(texts ...string) []RRset { return must(FromRRs(records(texts...)...)) }

func flatten(sets []RRset) (rrs []dns.RR) {
	for i := range sets {
		rrs = append(rrs, sets[i].RRs()...)
	}
	return rrs
}

// listing prints records, OPT aside, with their owners in lower case.
func listing(rrs []dns.RR) string {
	var lines strings.Builder
	for _, rr := range rrs {
		if rr.Header().Rrtype != dns.TypeOPT {
			rr = dns.Copy(rr)
			rr.Header().Name = strings.ToLower(rr.Header().Name)
			fmt.Fprintln(&lines, rr)
		}
	}
	return lines.String()
}

func unpack(t *testing.T, packet []byte) *dns.Msg {
	t.Helper()
	m := &dns.Msg{}
	if err := m.Unpack(packet); err != nil {
		t.Fatalf("the library can't read %x: %v", packet, err)
	}
	return m
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
