package wire

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestInternationalNames(t *testing.T) {
	for text, want := range map[string]string{
		"BÜCHER.example":           "xn--bcher-kva.example.",
		"bu\u0308cher。example。":    "xn--bcher-kva.example.",
		"*._sip._tcp.bücher.de":    "*._sip._tcp.xn--bcher-kva.de.",
		`a\.b.0/26.\252.bücher.de`: `a\.b.0/26.\252.xn--bcher-kva.de.`,
		`b\195\188cher.de`:         `b\195\188cher.de.`,
		"straße.de":                "xn--strae-oqa.de.",
		"r3--x.bücher.de":          "r3--x.xn--bcher-kva.de.",
		"www\u200b.de":             "www.de.",
	} {
		if got, err := ParseName(text); err != nil || got.String() != want {
			t.Errorf("%q: got %s, %v; want %s", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"b\xfccher.de":            "not valid UTF-8",
		"b\ufffdcher.de":          "not valid UTF-8",
		"www\u00a0.de":            "a character",
		"a\u2013b.de":             "a character",
		"“a.de”":                  "a character",
		"\u200b.de":               "a character",
		`ü\.b.de`:                 "a character",
		strings.Repeat("ü", 60):   "63 bytes",
		strings.Repeat("ü", 9999): "63 bytes",
	} {
		if got, err := ParseName(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %s, %v; want %q", text, got, err, want)
		}
	}
}

func TestOnlyTheNamesOfARecordAreConverted(t *testing.T) {
	const ascii = "xn--tda."
	for _, text := range []string{
		"NAME MX 1 NAME", "a. HTTPS 1 NAME alpn=ü", "a. SRV 1 2 3 NAME", `a. NAPTR 1 2 "" "ü" "ü" NAME`, "NAME TXT ü.",
		"a. SOA NAME jürgen.NAME 1 2 3 4 5", "a. HIP 2 00 AA== NAME NAME", "a. IPSECKEY 1 3 2 NAME AA==",
	} {
		got, err := dns.NewRR(strings.ReplaceAll(text, "NAME", "ü."))
		testenv.Check(t, err)
		want, _ := dns.NewRR(strings.ReplaceAll(text, "NAME", ascii))
		if err := NamesToASCII(got); err != nil || got.String() != want.String() {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}
}

func TestCleanZoneText(t *testing.T) {
	const typed, want = "a\u00a0TXT \"“\u00a0;\\\"\\255\" \\\\256 ; caf\xe9 “\\999", "a TXT \"“\u00a0;\\\"\\255\" \\\\256 ; caf\xe9 “\\999"
	if got, err := CleanZoneText([]byte(typed)); err != nil || string(got) != want {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{
		"a TXT “v=spf1 -all”":       "curly quote",
		"a TXT ( ;\n \"caf\xe9\" )": "not valid UTF-8",
		`a\256 A 192.0.2.1`:         `up to \255`,
		`a TXT "\300"`:              `up to \255`,
	} {
		if _, err := CleanZoneText([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
