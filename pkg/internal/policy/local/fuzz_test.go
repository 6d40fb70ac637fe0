package local

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
	"github.com/shortstop-dns/shortstop/testenv"
)

var lan = wire.MustName("lan")

// FuzzParse reads text as a zone file and as a hosts file.
func FuzzParse(f *testing.F) {
	f.Add("$TTL 5\n@ SOA a b (1 2 ; serial\n 3 4 5)\n*.x CNAME y\nd DNAME e\ns NS t\nq TXT \"a;(\" \\\"\n$GENERATE 1-2 $ A 1.1.1.$\nu TYPE1 \\# 4 00000000")
	f.Add("$ORIGIN sub\nbü 1h IN MX 1 mäil\n AAAA ::1\nout.example. SRV 1 2 3 @\nid CH TXT x\nh HTTPS 1 . alpn=h2\nc CAA 0 issue \"x\"")
	f.Add("# hosts\n192.0.2.1\tNas nas.lan # disk\r\n::ffff:192.0.2.1 bü.lan\nfe80::1%lo *.w\n0.0.0.0 0.0.0.0 ads")
	f.Fuzz(func(t *testing.T, text string) {
		if zone, err := zonefile.ParseZone(lan, []byte(text), "fuzz"); err == nil {
			records := rrsOf(zone)
			checkServed(t, Options{Zones: []*zonefile.Zone{zone}, Override: true}, records)
			checkZoneText(t, text, records)
		}
		if records, err := ParseHosts([]byte(text), "fuzz"); err == nil {
			checkServed(t, Options{Records: loose(t, records)}, records)
			checkHostsText(t, records)
		}
	})
}

// checkServed holds that what is read can be served, in well-formed sets, and that no owner is denied.
func checkServed(t *testing.T, opts Options, records []dns.RR) {
	t.Helper()
	data := build(t, opts)
	data.Delegations()
	for _, rr := range records {
		h := rr.Header()
		q := wire.Question{Name: wire.MustName(h.Name), Type: wire.Type(h.Rrtype), Class: wire.Class(h.Class)}
		step, _ := data.Answer(q, wire.Root, now)
		if step.Rcode == wire.NXDomain && q.Type != wire.TypeRRSIG {
			t.Errorf("%s is missing", h.Name)
		}
		for set := range step.Sets {
			if !set.WellFormed() {
				t.Errorf("%s is answered with the malformed %+v", q, set)
			}
		}
	}
}

// checkZoneText holds that Windows line ends, and comments between lines, change no record.
func checkZoneText(t *testing.T, text string, records []dns.RR) {
	t.Helper()
	decoded, err := textfile.Decode([]byte(text))
	testenv.Check(t, err)
	resaved := "\ufeff" + strings.ReplaceAll(string(decoded)+"\n", "\n", "\r\n; a \"comment (\r\n")
	if again, err := zonefile.ParseZone(lan, []byte(resaved), "fuzz"); err != nil {
		t.Errorf("%q: %v", resaved, err)
	} else if got := show(rrsOf(again)); got != show(records) {
		t.Errorf("%q gives %s; want %s", resaved, got, show(records))
	}
}

// checkHostsText holds that the records come back from a file with a line for each.
func checkHostsText(t *testing.T, records []dns.RR) {
	t.Helper()
	var clean []byte
	for _, rr := range records {
		if rr.Header().Rrtype != dns.TypePTR {
			clean = fmt.Appendln(clean, dns.Field(rr, 1), rr.Header().Name)
		}
	}
	if again, err := ParseHosts(clean, "fuzz"); err != nil || !slices.EqualFunc(again, records, dns.IsDuplicate) {
		t.Errorf("%q gives %s, %v; want %s", clean, show(again), err, show(records))
	}
}
