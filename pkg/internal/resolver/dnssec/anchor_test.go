package dnssec

import (
	"reflect"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestAnchorsAsPeopleWriteThem(t *testing.T) {
	half := strings.Repeat("aB", 16)
	want := setOf(t, parseRRs(t, "example. 0 DS 7 13 2 "+half+half)...)
	for _, text := range []string{
		"example. DS 7 13 2 " + half + half,
		"Example 3600 in ds 7 ECDSAP256SHA256 2 " + half + " " + half + " ; a comment",
		"\uFEFF  example.\tIN\tDS\t7 13 2 (\r\n " + half + "\r\n " + half + " )\r\n",
	} {
		got, err := ParseAnchors([]string{text, text})
		if err != nil || !reflect.DeepEqual(got, map[wire.Name][]wire.RRset{exampleZone: {*want}}) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestAnchorsAreGroupedByZoneAndKind(t *testing.T) {
	a, b, root := newEdKey(t, "example."), newEdKey(t, "example."), newEdKey(t, ".")
	got := orFatal(ParseAnchors([]string{a.String() + "\n" + root.String(), a.ToDS(dns.SHA1).String(), b.String()}))(t)
	if sets := got[exampleZone]; len(got) != 2 || len(sets) != 2 || len(sets[0].Data) != 2 || sets[1].Type != wire.TypeDS {
		t.Errorf("got %v", got)
	}
}

func TestBadAnchorsAreRefused(t *testing.T) {
	for text, phrase := range map[string]string{
		"":                             "want a DS or DNSKEY",
		"/etc/root.key":                "want a DS or DNSKEY",
		"$INCLUDE root.key":            "want a DS or DNSKEY",
		"example. A 192.0.2.1":         "want a DS or DNSKEY",
		"example. CH DS 1 13 9 00":     "class IN",
		"example. DS 1 13 2":           "missing",
		"example. DS 1 13 2 xyz":       "DS record of example.",
		"example. DNSKEY 385 3 8 AAAA": "revoked",
		"example. DNSKEY 1 3 8 AAAA":   "not a zone key",
	} {
		if _, err := ParseAnchors([]string{text}); err == nil || !strings.Contains(err.Error(), phrase) || !strings.Contains(err.Error(), text) {
			t.Errorf("%q: got %v, want %q", text, err, phrase)
		}
	}
}

func TestRootAnchorsNameBothKeys(t *testing.T) {
	_, err := verifyKeys(setOf(t, newEdKey(t, ".").DNSKEY), &RootAnchors()[0], epoch, new(Budget))
	expectEDE(t, err, wire.EDEDNSKEYMissing, "key tags [20326 38696]")
}
