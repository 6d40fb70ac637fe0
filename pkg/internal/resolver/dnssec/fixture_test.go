package dnssec

import (
	"crypto"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	epoch   wire.Time = 1_800_000_000
	oneDay  wire.Time = 24 * 60 * 60
	kskFlag           = dns.ZONE | dns.SEP
)

var exampleZone = wire.MustName("example.")

func orFatal[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		testenv.Check(t, err)
		return value
	}
}

func parseRRs(t testing.TB, lines ...string) []dns.RR {
	t.Helper()
	var rrs []dns.RR
	for _, line := range lines {
		rrs = append(rrs, orFatal(dns.NewRR(line))(t))
	}
	return rrs
}

func setOf(t testing.TB, rrs ...dns.RR) *wire.RRset {
	t.Helper()
	return &orFatal(wire.FromRRs(rrs...))(t)[0]
}

// A signingKey signs with miekg/dns, which shares no code with our verifier.
type signingKey struct {
	*dns.DNSKEY
	private crypto.Signer
}

func newSigningKey(t testing.TB, zone string, flags uint16, algorithm uint8, bits int) signingKey {
	t.Helper()
	public := &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: zone, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: uint32(2 * oneDay)},
		Flags: flags, Protocol: 3, Algorithm: algorithm,
	}
	for {
		key := signingKey{public, orFatal(public.Generate(bits))(t).(crypto.Signer)}
		// The library won't sign under tag 0.
		if key.KeyTag() != 0 && key.flagged(flags|dns.REVOKE).KeyTag() != 0 && key.flagged(0).KeyTag() != 0 {
			return key
		}
	}
}

func newEdKey(t testing.TB, zone string) signingKey {
	t.Helper()
	return newSigningKey(t, zone, kskFlag, dns.ED25519, 256)
}

func (k signingKey) flagged(flags uint16) signingKey {
	public := *k.DNSKEY
	public.Flags = flags
	return signingKey{&public, k.private}
}

// signBetween returns a signature that holds from start to end.
func (k signingKey) signBetween(t testing.TB, start, end wire.Time, rrs []dns.RR) *dns.RRSIG {
	t.Helper()
	sig := &dns.RRSIG{Algorithm: k.Algorithm, KeyTag: k.KeyTag(), SignerName: k.Hdr.Name, Inception: uint32(start), Expiration: uint32(end)}
	testenv.Check(t, sig.Sign(k.private, rrs))
	return sig
}

// signed returns the records as a set that is valid for a day around epoch.
func (k signingKey) signed(t testing.TB, rrs ...dns.RR) *wire.RRset {
	t.Helper()
	return setOf(t, append(slices.Clone(rrs), k.signBetween(t, epoch-oneDay, epoch+oneDay, rrs))...)
}

func expectEDE(t *testing.T, err error, code wire.EDE, phrase string) {
	t.Helper()
	got, ok := errors.AsType[*wire.Error](err)
	if !ok || got == nil || got.Code != code || !strings.Contains(got.Text, phrase) {
		t.Errorf("got %#v, want code %d (%s) and %q", err, code, code, phrase)
	}
}

// A zoneModel maps each name of example. to its types. It is both the source of
// the denial records and the oracle that the proofs are held against.
type zoneModel map[string]string

var sampleModel = zoneModel{
	"example.":          "SOA NS DNSKEY",
	"a.example.":        "A",
	"alias.example.":    "CNAME",
	"moved.example.":    "DNAME",
	"x.y.ent.example.":  "A CAA",
	"*.w.example.":      "MX",
	"x.w.example.":      "A",
	"a.*.hole.example.": "A",
	"*.c.example.":      "CNAME",
	"signed.example.":   "NS DS",
	"plain.example.":    "NS",
	"d.above.example.":  "NS",
	"z.example.":        "A",
}

// existing returns the names with their empty non-terminals, in canonical order.
func (m zoneModel) existing() []wire.Name {
	var names []wire.Name
	for owner := range m {
		for name := wire.MustName(owner); name.Within(exampleZone); name = name.Parent() {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, wire.Compare)
	return slices.Compact(names)
}

func (m zoneModel) has(name wire.Name, typ wire.Type) bool {
	return slices.Contains(strings.Fields(m[name.String()]), typ.String())
}

func (m zoneModel) cutAt(name wire.Name) bool { return name != exampleZone && m.has(name, wire.TypeNS) }

// denial returns the denial that the zone may give for q, if any (RFC 4592 §3.3).
func (m zoneModel) denial(q wire.Question, existing []wire.Name) (wire.Rcode, bool) {
	source := q.Name
	for !slices.Contains(existing, source) {
		source = source.Parent()
	}
	if source != q.Name {
		if m.cutAt(source) || m.has(source, wire.TypeDNAME) {
			return 0, false
		}
		if source, _ = source.Child("*"); !slices.Contains(existing, source) {
			return wire.NXDomain, true
		}
	}
	wrongSide := m.cutAt(source) && q.Type != wire.TypeDS || source == exampleZone && q.Type == wire.TypeDS
	return wire.NoError, !wrongSide && !m.has(source, q.Type) && !m.has(source, wire.TypeCNAME)
}

// questions asks about every name, its neighbours and their children.
func (m zoneModel) questions() []wire.Question {
	var questions []wire.Question
	for _, name := range m.existing() {
		for _, prefix := range []string{"", "0.", "*.", "x.", `\000.`, `\255.`, "q.r.s."} {
			for _, typ := range []wire.Type{wire.TypeA, wire.TypeMX, wire.TypeDS, wire.TypeNS, wire.Type(dns.TypeCAA)} {
				questions = append(questions, wire.NewQuestion(wire.MustName(prefix+name.String()), typ))
			}
		}
	}
	return questions
}

func typeCodes(mnemonics string) []uint16 {
	var codes []uint16
	for mnemonic := range strings.FieldsSeq(mnemonics) {
		codes = append(codes, dns.StringToType[mnemonic])
	}
	slices.Sort(codes)
	return codes
}

func (m zoneModel) nsecChain(t testing.TB) []wire.RRset {
	t.Helper()
	key := newEdKey(t, "example.")
	names := slices.DeleteFunc(m.existing(), func(name wire.Name) bool { return m[name.String()] == "" })
	var sets []wire.RRset
	for i, name := range names {
		sets = append(sets, *key.signed(t, &dns.NSEC{
			Hdr:        dns.RR_Header{Name: name.String(), Rrtype: dns.TypeNSEC, Class: dns.ClassINET, Ttl: 600},
			NextDomain: names[(i+1)%len(names)].String(), TypeBitMap: typeCodes(m[name.String()] + " RRSIG NSEC"),
		}))
	}
	return sets
}

func (m zoneModel) nsec3Chain(t testing.TB, flags uint8, iterations uint16, salt string) []wire.RRset {
	t.Helper()
	key := newEdKey(t, "example.")
	types := map[string]string{}
	var hashes []string
	for _, name := range m.existing() {
		hash := dns.HashName(name.String(), dns.SHA1, iterations, salt)
		hashes, types[hash] = append(hashes, hash), m[name.String()]
	}
	slices.Sort(hashes)
	var sets []wire.RRset
	for i, hash := range hashes {
		sets = append(sets, *key.signed(t, &dns.NSEC3{
			Hdr:  dns.RR_Header{Name: hash + ".example.", Rrtype: dns.TypeNSEC3, Class: dns.ClassINET, Ttl: 600},
			Hash: dns.SHA1, Flags: flags, Iterations: iterations, SaltLength: uint8(len(salt) / 2), Salt: salt,
			HashLength: 20, NextDomain: hashes[(i+1)%len(hashes)], TypeBitMap: typeCodes(types[hash]),
		}))
	}
	return sets
}

// forBothChains runs test on the model's NSEC records and on its NSEC3 records.
func (m zoneModel) forBothChains(t *testing.T, test func(t *testing.T, sets []wire.RRset)) {
	t.Helper()
	t.Run("NSEC", func(t *testing.T) { test(t, m.nsecChain(t)) })
	t.Run("NSEC3", func(t *testing.T) { test(t, m.nsec3Chain(t, 0, 2, "c0ffee")) })
}

// signedLines signs each record as a set of its own.
func signedLines(t testing.TB, zone string, lines ...string) []wire.RRset {
	t.Helper()
	key := newEdKey(t, zone)
	var sets []wire.RRset
	for _, rr := range parseRRs(t, lines...) {
		sets = append(sets, *key.signed(t, rr))
	}
	return sets
}

func proveRcode(rcode wire.Rcode, q wire.Question, sets []wire.RRset) (wire.Status, *wire.Error) {
	if rcode == wire.NXDomain {
		return proveNXDomain(exampleZone, q.Name, sets, new(Budget))
	}
	return proveNoData(exampleZone, q, sets, new(Budget))
}
