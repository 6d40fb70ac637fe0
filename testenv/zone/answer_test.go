package zone_test

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// summary shows a reply as "rcode flags | answer | authority | additional",
// with owners relative to example. and a "+" for each signature.
func summary(m *dns.Msg) string {
	text := dns.RcodeToString[m.Rcode]
	if m.Authoritative {
		text += " aa"
	}
	if m.Truncated {
		text += " tc"
	}
	for _, section := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		var records []string
		for _, rr := range section {
			owner := strings.TrimSuffix(strings.TrimSuffix(rr.Header().Name, "example."), ".")
			if owner == "" {
				owner = "@"
			}
			switch rrtype := dns.Type(rr.Header().Rrtype).String(); rrtype {
			case "RRSIG":
				records[len(records)-1] += "+"
			case "OPT":
				records = append(records, rrtype)
			default:
				records = append(records, owner+" "+rrtype)
			}
		}
		text += strings.TrimRight(" | "+strings.Join(records, ", "), " ")
	}
	return text
}

func TestAnswer(t *testing.T) {
	z := zone.New("example.", awkward+`
		ns       A      192.0.2.53
		loop     CNAME  loop
		out      CNAME  www.test.
		down     CNAME  www.secure
		*.cname  CNAME  www
		long     DNAME  `+strings.Repeat("a.", 120)+`example.`, zone.Options{})

	for question, want := range map[string]string{
		"WWW A":          "NOERROR aa | www A+ | |",
		"www MX":         "NOERROR aa | | @ SOA+, www NSEC+ |",
		"ent A":          "NOERROR aa | | @ SOA+, down NSEC+ |",
		"missing A":      "NXDOMAIN aa | | @ SOA+, medium NSEC+, @ NSEC+ |",
		"alias A":        "NOERROR aa | alias CNAME+, www A+ | |",
		"alias CNAME":    "NOERROR aa | alias CNAME+ | |",
		"dangling A":     "NXDOMAIN aa | dangling CNAME+ | @ SOA+, medium NSEC+, @ NSEC+ |",
		"loop A":         "NOERROR aa | loop CNAME+ | |",
		"out A":          "NOERROR aa | out CNAME+ | |",
		"x.y.wild A":     "NOERROR aa | x.y.wild A+ | *.wild NSEC+ |",
		"x.wild MX":      "NOERROR aa | | @ SOA+, *.wild NSEC+ |",
		"x.cname A":      "NOERROR aa | x.cname CNAME+, www A+ | *.cname NSEC+ |",
		"www.moved A":    "NOERROR aa | moved DNAME+, www.moved CNAME, www A+ | |",
		"moved A":        "NOERROR aa | | @ SOA+, moved NSEC+ |",
		"toolong.long A": "YXDOMAIN aa | long DNAME+ | |",
		"ns.secure A":    "NOERROR | | secure NS, secure DS+ | ns.secure A",
		"secure NS":      "NOERROR | | secure NS, secure DS+ | ns.secure A",
		"secure DS":      "NOERROR aa | secure DS+ | |",
		"down A":         "NOERROR aa | down CNAME+ | secure NS, secure DS+ | ns.secure A",
		"insecure A":     "NOERROR | | insecure NS, insecure NSEC+ | insecure A",
		"insecure DS":    "NOERROR aa | | @ SOA+, insecure NSEC+ |",
		"deep.optout A":  "NOERROR | | deep.optout NS, deep.optout NSEC+ |",
	} {
		name, qtype, _ := strings.Cut(question, " ")
		if got := summary(z.Answer(name+".example.", dns.StringToType[qtype], true)); got != want {
			t.Errorf("%s:\n got %s\nwant %s", question, got, want)
		}
	}
	if got, want := summary(z.Answer("example.", dns.TypeNS, false)), "NOERROR aa | @ NS | | ns A"; got != want {
		t.Errorf("apex NS:\n got %s\nwant %s", got, want)
	}
}
