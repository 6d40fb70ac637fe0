package local

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/text/encoding/unicode"
)

func TestWildcardIsNoPTRTarget(t *testing.T) {
	const wildcard = "*.cdn.lan. 3600 A 192.0.2.5"
	const named = "; dist.lan. 3600 A 192.0.2.5; 5.2.0.192.in-addr.arpa. 3600 PTR dist.lan."
	for text, want := range map[string]string{
		"192.0.2.5 *.cdn.lan":                     wildcard,
		"192.0.2.5 *.cdn.lan dist.lan":            wildcard + named,
		"192.0.2.5 *.cdn.lan\n192.0.2.5 dist.lan": wildcard + named,
		"2001:db8::5 *":                           "*. 3600 AAAA 2001:db8::5",
	} {
		got, err := ParseHosts([]byte(text), "hosts")
		expectRecords(t, text, got, err, want)
	}
}

func expectRecords(t *testing.T, what string, got []dns.RR, err error, want string) {
	t.Helper()
	if err != nil || show(got) != want {
		t.Errorf("%s: error %v\n got %s\nwant %s", what, err, show(got), want)
	}
}

func TestParseHosts(t *testing.T) {
	const text = "192.0.2.1\tNAS.lan nas#x\n\n# old\n::ffff:192.0.2.1 bücher.lan\nfe80::1%lo0 link\n0.0.0.0 0.0.0.0\n0.0.0.0 ad_s.example"
	want := "nas.lan. 3600 A 192.0.2.1; 1.2.0.192.in-addr.arpa. 3600 PTR nas.lan.; nas. 3600 A 192.0.2.1; " +
		"xn--bcher-kva.lan. 3600 A 192.0.2.1; link. 3600 AAAA fe80::1; " +
		"1" + strings.Repeat(".0", 28) + ".8.e.f.ip6.arpa. 3600 PTR link.; ad_s.example. 3600 A 0.0.0.0"
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows) // it is valid
	for how, saved := range map[string]string{"plain": text, "BOM": "\ufeff" + text, "CRLF": windows, "UTF-16": wide} {
		got, err := ParseHosts([]byte(saved), "hosts")
		expectRecords(t, how, got, err, want)
	}

	_, err := ParseHosts([]byte("nas 192.0.2.1\n192.0.2.1 fine\n192.0.2.2\n192.0.2.3 a,b\n192.0.2.4 a..b"), "hosts")
	for _, want := range []string{`hosts:1: "nas" is not an IP`, "hosts:3: no name", `hosts:4: "a,b"`, `hosts:5: "a..b"`} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
