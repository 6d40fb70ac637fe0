package dnssec

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An attacker may replay any of a zone's records, so no choice of them may prove a lie.
func TestProofsAgreeWithTheZone(t *testing.T) {
	existing := sampleModel.existing()
	sampleModel.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		random := rand.New(rand.NewPCG(1, 2))
		for _, q := range sampleModel.questions() {
			truth, denied := sampleModel.denial(q, existing)
			some := slices.DeleteFunc(slices.Clone(sets), func(wire.RRset) bool { return random.IntN(3) == 0 })
			for _, claim := range []wire.Rcode{wire.NXDomain, wire.NoError} {
				want := wire.Bogus
				if denied && claim == truth {
					want = wire.Secure
				} else if got, _ := proveRcode(claim, q, some); got != wire.Bogus {
					t.Errorf("%s for %v from some records: got %s", claim, q, got)
				}
				if got, why := proveRcode(claim, q, sets); got != want || (why == nil) != (got == wire.Secure) {
					t.Errorf("%s for %v: got %s (%v), want %s", claim, q, got, why, want)
				}
			}
		}
	})
}

func TestWildcardProofs(t *testing.T) {
	sampleModel.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		for name, want := range map[string]wire.Status{
			"a.w.example.": wire.Secure, "a.b.w.example.": wire.Secure, "z.w.example.": wire.Secure,
			"x.w.example.": wire.Bogus, "a.x.w.example.": wire.Bogus, "a.*.w.example.": wire.Bogus, "w.example.": wire.Bogus, "b.example.": wire.Bogus,
		} {
			if got, why := proveWildcard(exampleZone, wire.MustName(name), wire.MustName("w.example."), sets, new(Budget)); got != want {
				t.Errorf("%s: got %s (%v), want %s", name, got, why, want)
			}
		}
		for _, name := range []string{"ent.example.", "q.ent.example.", "q.plain.example.", "q.moved.example."} {
			if got, _ := proveWildcard(exampleZone, wire.MustName(name), exampleZone, sets, new(Budget)); got != wire.Bogus {
				t.Errorf("%s from *.example.: got %s", name, got)
			}
		}
	})
}

func TestDelegationsAreRecognised(t *testing.T) {
	sampleModel.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		for _, q := range sampleModel.questions() {
			if got := isDelegation(exampleZone, q.Name, sets, new(Budget)); got != sampleModel.cutAt(q.Name) {
				t.Errorf("%s: got %t", q.Name, got)
			}
		}
	})
}

func TestOddNSECRecords(t *testing.T) {
	for name, tc := range map[string]struct {
		signer, record, asked string
		typ                   wire.Type
		want                  wire.Status
	}{
		"the root has no parent to deny its DS": {".", ". NSEC a. NS SOA", ".", wire.TypeDS, wire.Secure},
		"a child's apex can't deny its DS":      {"example.", "a.example. NSEC b.example. NS SOA", "a.example.", wire.TypeDS, wire.Bogus},
		"an NSEC can't deny itself":             {"example.", "a.example. NSEC b.example. A", "a.example.", wire.TypeNSEC, wire.Bogus},
		"ANY at a name with data":               {"example.", "a.example. NSEC b.example. A", "a.example.", wire.TypeANY, wire.Bogus},
		"ANY at an empty non-terminal":          {"example.", "a.example. NSEC x.b.example. A", "b.example.", wire.TypeANY, wire.Secure},
		"compact denial":                        {"example.", `a.example. NSEC \000.a.example. RRSIG NSEC NXNAME`, "a.example.", wire.TypeANY, wire.Secure},
		"a backward gap still lists types":      {"example.", "b.example. NSEC a.example. A", "b.example.", wire.TypeMX, wire.Secure},
		"a name outside the zone":               {"example.", "a.other. NSEC b.other. A", "a.other.", wire.TypeMX, wire.Bogus},
	} {
		sets := signedLines(t, tc.signer, tc.record)
		if got, why := proveNoData(wire.MustName(tc.signer), wire.NewQuestion(wire.MustName(tc.asked), tc.typ), sets, new(Budget)); got != tc.want {
			t.Errorf("%s: got %s (%v)", name, got, why)
		}
	}
}

func TestIncompleteNXDomainProofsAreExplained(t *testing.T) {
	const apex = "example. NSEC a.example. NS SOA"
	for phrase, sets := range map[string][]wire.RRset{
		"are missing":                signedLines(t, ".", "example. NSEC z. NS DS"),
		"do not rule out a wildcard": signedLines(t, "example.", "b.example. NSEC example. A"),
		"do not prove it":            signedLines(t, "example.", apex, "b.example. NSEC b.example. A", "c.example. NSEC a.example. A", "d.example. NSEC z. A"),
	} {
		_, why := proveNXDomain(exampleZone, wire.MustName("m.example."), sets, new(Budget))
		expectEDE(t, why, wire.EDENSECMissing, phrase)
	}
}

func TestOptOutProvesOnlyInsecurity(t *testing.T) {
	model := maps.Clone(sampleModel)
	delete(model, "plain.example.")
	delete(model, "d.above.example.")
	sets := model.nsec3Chain(t, 1, 0, "")
	for _, tc := range []struct {
		claim wire.Rcode
		name  string
		typ   wire.Type
		want  wire.Status
	}{
		{wire.NoError, "plain.example.", wire.TypeDS, wire.Insecure},
		{wire.NoError, "d.above.example.", wire.TypeDS, wire.Insecure},
		{wire.NoError, "above.example.", wire.TypeA, wire.Insecure},
		{wire.NoError, "q.w.example.", wire.TypeA, wire.Insecure},
		{wire.NXDomain, "q.example.", wire.TypeA, wire.Insecure},
		{wire.NoError, "a.example.", wire.TypeMX, wire.Secure},
		{wire.NoError, "q.w.example.", wire.TypeMX, wire.Bogus},
		{wire.NoError, "signed.example.", wire.TypeDS, wire.Bogus},
		{wire.NoError, "q.signed.example.", wire.TypeDS, wire.Bogus},
		{wire.NXDomain, "a.example.", wire.TypeA, wire.Bogus},
	} {
		if got, why := proveRcode(tc.claim, wire.NewQuestion(wire.MustName(tc.name), tc.typ), sets); got != tc.want {
			t.Errorf("%+v: got %s (%v)", tc, got, why)
		}
	}
	if got, why := proveWildcard(exampleZone, wire.MustName("q.w.example."), wire.MustName("w.example."), sets, new(Budget)); got != wire.Insecure {
		t.Errorf("wildcard answer: got %s (%v)", got, why)
	}
}

func TestCostlyNSEC3IsInsecureAndNotHashed(t *testing.T) {
	name := wire.MustName("q.example.")
	if got, why := proveNXDomain(exampleZone, name, sampleModel.nsec3Chain(t, 0, 150, ""), new(Budget)); got != wire.Secure {
		t.Errorf("150 iterations: %v", why)
	}
	var budget Budget
	got, why := proveNXDomain(exampleZone, name, sampleModel.nsec3Chain(t, 0, 151, ""), &budget)
	expectEDE(t, why, wire.EDENSEC3Iterations, "151 NSEC3 iterations")
	if got != wire.Insecure || budget.hashes != 0 {
		t.Errorf("got %s after %d hashes", got, budget.hashes)
	}
}

func TestNSEC3HashesAreBounded(t *testing.T) {
	var sets []wire.RRset
	for salt := range 8 {
		sets = append(sets, sampleModel.nsec3Chain(t, 0, 1, fmt.Sprintf("%02x", salt))...)
	}
	if got, why := proveNXDomain(exampleZone, wire.MustName("q.example."), sets, new(Budget)); got != wire.Secure {
		t.Errorf("mixed salts: %v", why)
	}
	var budget Budget
	got, why := proveNXDomain(exampleZone, wire.MustName(strings.Repeat("q.", 120)+"example."), sets, &budget)
	expectEDE(t, why, wire.EDEBogus, "limit of 600 NSEC3 hashes")
	if got != wire.Bogus || budget.hashes != 600 || !budget.Spent() {
		t.Errorf("got %s with budget %+v", got, budget)
	}
}

func TestUnreadableRecordsProveNothing(t *testing.T) {
	apexOnly, name := zoneModel{"example.": "SOA NS"}, wire.MustName("q.example.")
	apexOnly.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		if got, why := proveNXDomain(exampleZone, name, sets, new(Budget)); got != wire.Secure {
			t.Fatal(why)
		}
		whole := sets[0].Data[0]
		broken := [][]byte{append(bytes.Clone(whole), 1), append(bytes.Clone(whole), 1, 33)}
		if sets[0].Type == wire.TypeNSEC3 { // an unknown hash, an unknown flag
			broken = append(broken, append([]byte{2}, whole[1:]...), append([]byte{1, 2}, whole[2:]...))
		}
		bitmapAt := len(whole) - len(rangesIn(exampleZone, sets)[0].types)
		for n := range whole {
			if n != bitmapAt { // an empty bitmap is well formed
				broken = append(broken, whole[:n])
			}
		}
		for _, sets[0].Data[0] = range broken {
			if got, _ := proveNXDomain(exampleZone, name, sets, new(Budget)); got != wire.Bogus {
				t.Errorf("%x: got %s", sets[0].Data[0], got)
			}
		}
	})
}

func TestPositionsSortCanonically(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	randomName := func() wire.Name {
		name := wire.Root
		for range random.IntN(4) {
			label := make([]byte, 1+random.IntN(3))
			for i := range label {
				label[i] = "\x00\x01\x02\xff"[random.IntN(4)]
			}
			name, _ = name.Child(string(label))
		}
		return name
	}
	for range 20000 {
		a, b := randomName(), randomName()
		if got := bytes.Compare(appendCanonicalSortKey(nil, a), appendCanonicalSortKey(nil, b)); got != wire.Compare(a, b) {
			t.Fatalf("%s against %s: got %d", a, b, got)
		}
	}
}

func TestLongestNameHashesWithLongestSalt(t *testing.T) {
	name, order := strings.Repeat("a.", 127), ordering{hashed: true, iterations: 3, salt: strings.Repeat("\xab", 255)}
	got := base32Hex.EncodeToString(order.appendSortKey(nil, wire.MustName(name)))
	if want := dns.HashName(name, dns.SHA1, 3, strings.Repeat("ab", 255)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got := appendCanonicalSortKey(nil, wire.MustName(name)); string(got) != strings.Repeat("a\x00", 127) {
		t.Errorf("got %q", got)
	}
}

func TestOnlyTheNamesOwnNXNAMEDeniesIt(t *testing.T) {
	nsec3 := func(name, types string) string {
		hash := dns.HashName(name, dns.SHA1, 0, "")
		return hash + ".example. NSEC3 1 0 0 - " + hash + " " + types
	}
	for what, tc := range map[string]struct {
		signer, proof string
		want          bool
	}{
		"NSEC":                  {"example.", `a.example. NSEC \000.a.example. RRSIG NSEC NXNAME`, true},
		"NSEC3":                 {"example.", nsec3("a.example.", "NXNAME"), true},
		"empty non-terminal":    {"example.", `a.example. NSEC \000.a.example. RRSIG NSEC`, false},
		"the same with NSEC3":   {"example.", nsec3("a.example.", ""), false},
		"name with data":        {"example.", `a.example. NSEC \000.a.example. TXT RRSIG NSEC NXNAME`, false},
		"name before":           {"example.", `0.example. NSEC b.example. RRSIG NSEC NXNAME`, false},
		"name before one below": {"example.", `0.example. NSEC b.a.example. RRSIG NSEC NXNAME`, false},
		"hash of another name":  {"example.", nsec3("b.example.", "NXNAME"), false},
		"another zone's record": {".", `a.example. NSEC \000.a.example. RRSIG NSEC NXNAME`, false},
	} {
		step := wire.AnswerStep{Authority: append(signedLines(t, tc.signer, tc.proof), wire.SyntheticSOA(exampleZone, 60))}
		if got := IsCompactDenial(wire.MustName("a.example."), &step); got != tc.want {
			t.Errorf("%s: got %t", what, got)
		}
	}
}
