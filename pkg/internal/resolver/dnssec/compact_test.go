package dnssec

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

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
