package zonefile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/text/encoding/unicode"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var lan = wire.MustName("lan")

// savings returns text as various editors save it.
func savings(text string) map[string]string {
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows) // it is valid
	return map[string]string{"plain": text, "BOM": "\ufeff" + text, "CRLF": windows, "UTF-16": wide}
}

func expectRecords(t *testing.T, what string, got []dns.RR, err error, want string) {
	t.Helper()
	var lines []string
	for _, rr := range got {
		lines = append(lines, strings.NewReplacer("\tIN", "", "\t", " ").Replace(fmt.Sprint(rr)))
	}
	if text := strings.Join(lines, "; "); err != nil || text != want {
		t.Errorf("%s: error %v\n got %s\nwant %s", what, err, text, want)
	}
}

func TestParseZone(t *testing.T) {
	for text, want := range map[string]string{
		"":                                            "",
		"a IN A 192.0.2.1":                            "a.lan. 3600 A 192.0.2.1",
		"$TTL 1m\na A 192.0.2.1\n TXT x":              `a.lan. 60 A 192.0.2.1; a.lan. 60 TXT "x"`,
		"$ORIGIN sub\n@ 5 MX 1 mx.":                   "sub.lan. 5 MX 1 mx.",
		"elsewhere. 5 A 192.0.2.1":                    "elsewhere. 5 A 192.0.2.1",
		`a 5 TXT "(;\"" ; it's "odd (`:                `a.lan. 5 TXT "(;\""`,
		"@ 5 SOA ns me (1\n2;c\n3\n4\n5)":             "lan. 5 SOA ns.lan. me.lan. 1 2 3 4 5",
		"a 5 TXT (x\ny)":                              `a.lan. 5 TXT "x" "y"`,
		"@ 5 SOA ns me ( 1 ; serial)\n 2 3\n 4 5 )\n": "lan. 5 SOA ns.lan. me.lan. 1 2 3 4 5",
		"$TTL 7\n$GENERATE 1-2 h$ IN A 10.0.0.$\nz A 10.0.0.9": "h1.lan. 7 A 10.0.0.1; h2.lan. 7 A 10.0.0.2; z.lan. 7 A 10.0.0.9",
		"$TTL 7\n$GENERATE 1-1 $ IN 9 PTR h$":                  "1.lan. 9 PTR h1.lan.",
		"a 5 CNAME b\nA 5 CNAME B\na 5 NSEC c CNAME":           "a.lan. 5 CNAME b.lan.; A.lan. 5 CNAME B.lan.; a.lan. 5 NSEC c.lan. CNAME",
	} {
		for how, saved := range savings(text) {
			if text != "" || how == "plain" {
				zone, err := ParseZone(lan, []byte(saved), "db.lan")
				if err != nil {
					t.Fatalf("%s %s: %v", how, text, err)
				}
				var got []dns.RR
				for record := range zone.Current().All() {
					got = append(got, record.RR())
				}
				expectRecords(t, how+" "+text, got, err, want)
			}
		}
	}
}

func TestZoneErrorsNameTheirLine(t *testing.T) {
	const start = "; one\nok TXT ( two\n three )\n"
	for text, want := range map[string]string{
		"a A 192.0.2.300":               `4: bad A A: "192.0.2.300"`,
		"a 60 A":                        "4: the record ends too early",
		"a MX 10\nb":                    "4: the record ends too early",
		"a TXT \nb TXT x":               "4: TXT record of a.lan.: its data is missing",
		"a 60":                          "4: the record ends too early",
		"@ SOA ns me 1 2\n3 4 5":        "4: the record ends too early",
		"@ SOA ns me (\n1\nx\n3 4 5 )":  `6: bad SOA`,
		"a TXT \"open\nb TXT \"x\"":     "4: a closing quote is missing",
		"a TXT ( x\nb TXT y":            "4: the parentheses don't match",
		"$INCLUDE other.zone":           "4: $INCLUDE is not supported",
		"\nOK CNAME a":                  "5: ok.lan. has both CNAME and TXT",
		"a CNAME b\na TXT (\nx )":       "5: a.lan. has both CNAME and TXT",
		"a CNAME b\na CNAME c":          "5: a.lan. has two CNAME",
		"@ CNAME b":                     "4: lan. is the top of its zone",
		"other. SOA ns me 1 2 3 4 5":    "4: the SOA record is for other., but the zone is lan.",
		"a 2147483648 TXT x":            "4: TTL 2147483648 is above",
		`a TYPE252 \# 0`:                "4: AXFR is not a type that holds data",
		"a NONE TXT x":                  "4: NONE is not a class",
		"a SSHFP 1 1 xyz":               "4: SSHFP record of a.lan.",
		"$GENERATE 255-256 $ A 1.1.1.$": `4: bad A A: "1.1.1.256"`,
	} {
		_, err := ParseZone(lan, []byte(start+text), "db.lan")
		if err == nil || !strings.HasPrefix(err.Error(), "db.lan:"+want) {
			t.Errorf("%q: got %v, want db.lan:%s", text, err, want)
		}
	}
	if _, err := ParseZone(lan, []byte(" A 192.0.2.1"), "db.lan"); err == nil || !strings.Contains(err.Error(), "no name") {
		t.Errorf("a record without an owner: got %v", err)
	}
}

func TestParseRecord(t *testing.T) {
	for text, want := range map[string]string{
		"www 300 A 192.0.2.1":    "www.lan. 300 A 192.0.2.1",
		"  www IN A 192.0.2.1\n": "www.lan. 42 A 192.0.2.1",
		"www 0 A 192.0.2.1":      "www.lan. 0 A 192.0.2.1",
		"mx MX 1 a":              "mx.lan. 42 MX 1 a.lan.",
	} {
		got, err := ParseRecord(lan, text, 42)
		expectRecords(t, text, []dns.RR{got}, err, want)
	}
	for _, text := range []string{"", "; no", "www", "www A", "a TXT x\nb TXT y", "$GENERATE 0-65535 a$ TXT x"} {
		if _, err := ParseRecord(lan, text, 42); err == nil || !strings.Contains(err.Error(), "the form is") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
