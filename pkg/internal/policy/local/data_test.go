package local

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
	"github.com/shortstop-dns/shortstop/testenv"
)

const now wire.Time = 1000

func zoneOf(t *testing.T, name, text string) *zonefile.Zone {
	t.Helper()
	zone, err := zonefile.ParseZone(wire.MustName(name), []byte("$TTL 60\n"+text), name)
	testenv.Check(t, err)
	return zone
}

func rrsOf(zone *zonefile.Zone) (rrs []dns.RR) {
	for record := range zone.Current().All() {
		rrs = append(rrs, record.RR())
	}
	return rrs
}

func loose(t *testing.T, rrs []dns.RR) *Records {
	t.Helper()
	records, err := NewRecords(rrs)
	testenv.Check(t, err)
	return records
}

func build(t *testing.T, opts Options) *Data {
	t.Helper()
	data, err := Build(opts)
	testenv.Check(t, err)
	return data
}

func show(rrs []dns.RR) string {
	lines := make([]string, len(rrs))
	for i, rr := range rrs {
		lines[i] = strings.ReplaceAll(strings.Replace(rr.String(), "\tIN", "", 1), "\t", " ")
	}
	return strings.Join(lines, "; ")
}

// question reads "name type [class]".
func question(text string) wire.Question {
	words := append(strings.Fields(text), "IN")
	return wire.Question{
		Name: wire.MustName(words[0]), Type: wire.Type(dns.StringToType[words[1]]), Class: wire.Class(dns.StringToClass[words[2]]),
	}
}

type answerer func(wire.Question, wire.Time) (wire.AnswerStep, bool)

func (d *Data) above(floor string) answerer {
	name := wire.MustName(floor)
	return func(q wire.Question, now wire.Time) (wire.AnswerStep, bool) { return d.Answer(q, name, now) }
}

// expect compares answers with their records, or with the rcode, owner and TTL
// of a denial, or with "pass", which must cost no allocation.
func expect(t *testing.T, answer answerer, cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		q := question(text)
		step, ok := answer(q, now)
		got := "pass"
		if ok {
			got = describe(step)
		} else if testing.AllocsPerRun(10, func() { answer(q, now) }) > 0 {
			t.Errorf("%s: passing allocates", text)
		}
		if got != want {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
		if ok && (!step.Local || !step.FixedTTL || step.StoredAt != now || step.Expires != now+3600) {
			t.Errorf("%s: not marked as local data: %+v", text, step)
		}
		for set := range step.Sets {
			*set = wire.RRset{} // a caller may, and later answers must not suffer
		}
	}
}

func describe(step wire.AnswerStep) string {
	var rrs []dns.RR
	for _, set := range step.Answer {
		rrs = append(rrs, set.RRs()...)
	}
	switch soa := wire.FindType(step.Authority, wire.TypeSOA); {
	case soa != nil && rrs == nil:
		return fmt.Sprint(step.Rcode, " ", soa.Name, " ", soa.TTL)
	case step.Rcode != wire.NoError:
		return step.Rcode.String()
	}
	return show(rrs)
}

// The zone has the shape of that in RFC 4592 §2.2.1.
func TestWildcards(t *testing.T) {
	data := build(t, Options{Zones: []*zonefile.Zone{zoneOf(t, "example", `
@ SOA ns hostmaster 1 2 3 4 30
* MX 10 host1
sub.* TXT "plain"
host1 A 192.0.2.1
_ssh._tcp.host1 SRV 0 0 22 host1
subdel NS ns.example.net.
*.alias CNAME host1
a.*.hollow A 192.0.2.2`)}})
	const noData, noName = "NOERROR example. 30", "NXDOMAIN example. 30"
	expect(t, data.above("."), map[string]string{
		"host3.example MX":               "host3.example. 60 MX 10 host1.example.",
		"foo.bar.example MX":             "foo.bar.example. 60 MX 10 host1.example.",
		"*.example MX":                   "*.example. 60 MX 10 host1.example.",
		"x.alias.example A":              "x.alias.example. 60 CNAME host1.example.",
		"example SOA":                    "example. 60 SOA ns.example. hostmaster.example. 1 2 3 4 30",
		"host3.example A":                noData,
		"host1.example MX":               noData,
		"sub.*.example MX":               noData,
		"_tcp.host1.example MX":          noData,
		"x.hollow.example A":             noData,
		"_telnet._tcp.host1.example SRV": noName,
		"ghost.*.example MX":             noName,
		"host.subdel.example A":          "pass",
		"notexample A":                   "pass",
		"host1.example A CH":             "pass",
		". NS":                           "pass",
	})
}

func TestZones(t *testing.T) {
	lenient := zoneOf(t, "lenient", "")
	lenient.MissingIsNoData = true
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	data := build(t, Options{Zones: []*zonefile.Zone{
		lenient,
		zoneOf(t, "lan", "WWW 30 A 192.0.2.1\nwww A 192.0.2.2\nwww A 192.0.2.1\nftp CNAME www\n"+
			"old DNAME new\nhidden.old A 192.0.2.3\nlong DNAME "+long+"\nx.inner A 192.0.2.4"),
		zoneOf(t, "inner.lan", ""),
		zoneOf(t, "2.0.192.in-addr.arpa", "1 PTR www.lan."),
		zoneOf(t, "server", "id CH TXT edge1"),
	}})
	expect(t, data.above("."), map[string]string{
		"www.lan A":                  "www.lan. 30 A 192.0.2.1; www.lan. 30 A 192.0.2.2",
		"ftp.lan AAAA":               "ftp.lan. 60 CNAME www.lan.",
		"ftp.lan CNAME":              "ftp.lan. 60 CNAME www.lan.",
		"hidden.old.lan A":           "old.lan. 60 DNAME new.lan.; hidden.old.lan. 60 CNAME hidden.new.lan.",
		"old.lan A":                  "NOERROR lan. 300",
		long + "long.lan A":          "YXDOMAIN",
		"lan SOA":                    "lan. 300 SOA localhost. nobody.invalid. 1 3600 1200 604800 300",
		"lan DS":                     "NOERROR lan. 300",
		"x.inner.lan A":              "NXDOMAIN inner.lan. 300",
		"x.lenient A":                "NOERROR lenient. 300",
		"1.2.0.192.in-addr.arpa PTR": "1.2.0.192.in-addr.arpa. 60 PTR www.lan.",
		"id.server TXT CH":           `id.server. 60 CH TXT "edge1"`,
		"other.server TXT CH":        "NXDOMAIN server. 300",
		"id.server TXT":              "pass",
	})
	expect(t, data.above("lan"), map[string]string{"none.lan A": "NXDOMAIN lan. 300"})
	expect(t, data.above("www.lan"), map[string]string{"www.lan A": "pass", "www.lan DS": "pass"})
	if !data.HasClass(dns.ClassCHAOS) || data.HasClass(dns.ClassHESIOD) {
		t.Error("want class CH and not HS")
	}
}

func TestDelegations(t *testing.T) {
	data := build(t, Options{Zones: []*zonefile.Zone{zoneOf(t, "here.lan", "ns A 192.0.2.7"), zoneOf(t, "lan", `
@ NS ns
sub NS ns.sub
sub NS ns.here
sub DS 1 13 2 ABCD
ns.sub A 192.0.2.53
ns.sub AAAA 2001:db8::53
deeper.sub NS ns.sub
far NS ns.example.net.
here NS ns
shadowed.here NS ns`)}})
	const want = "[{far.lan. [ns.example.net.] []} {sub.lan. [ns.sub.lan. ns.here.lan.] [192.0.2.7 192.0.2.53 2001:db8::53]}]"
	if got := fmt.Sprint(data.Delegations()); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for _, floor := range []string{".", "sub.lan"} {
		expect(t, data.above(floor), map[string]string{
			"sub.lan DS":        "sub.lan. 60 DS 1 13 2 ABCD",
			"sub.lan NS":        "pass",
			"ns.sub.lan A":      "pass",
			"deeper.sub.lan DS": "pass",
		})
	}
	expect(t, data.above("."), map[string]string{
		"lan NS":      "lan. 60 NS ns.lan.",
		"far.lan DS":  "NOERROR lan. 300",
		"here.lan DS": "NOERROR lan. 300",
		"here.lan A":  "NOERROR here.lan. 300",
	})
}

func TestRecords(t *testing.T) {
	opts := Options{
		Zones: []*zonefile.Zone{zoneOf(t, "lan", "www A 192.0.2.1\ntracker.example.org. A 192.0.2.9")},
		Records: loose(t, rrsOf(zoneOf(t, ".", `
db.example.net A 192.0.2.7
*.dev A 127.0.0.1
own.dev TXT mine
old.example DNAME lan
www.lan A 192.0.2.2
printer.lan A 192.0.2.3
version.bind CH TXT none`))),
	}
	data := build(t, opts)
	expect(t, data.above("."), map[string]string{
		"db.example.net AAAA":   "NOERROR db.example.net. 300",
		"x.db.example.net A":    "pass",
		"example.net A":         "pass",
		"a.b.dev A":             "a.b.dev. 60 A 127.0.0.1",
		"own.dev A":             "NOERROR own.dev. 300",
		"dev A":                 "pass",
		"x.old.example A":       "old.example. 60 DNAME lan.; x.old.example. 60 CNAME x.lan.",
		"www.lan A":             "www.lan. 60 A 192.0.2.1",
		"printer.lan A":         "printer.lan. 60 A 192.0.2.3",
		"printer.lan AAAA":      "NOERROR printer.lan. 300",
		"version.bind TXT CH":   `version.bind. 60 CH TXT "none"`,
		"tracker.example.org A": "pass",
	})
	expect(t, data.above("example.net"), map[string]string{"db.example.net A": "db.example.net. 60 A 192.0.2.7"})

	opts.Override = true
	expect(t, build(t, opts).above("example.org"), map[string]string{
		"tracker.example.org A":  "tracker.example.org. 60 A 192.0.2.9",
		"tracker.example.org MX": "pass",
	})
}

func TestBuildRefusesContradictions(t *testing.T) {
	alias, address := zoneOf(t, "a", "x. CNAME y."), zoneOf(t, "b", "x. A 192.0.2.1")
	both := slices.Concat(rrsOf(alias), rrsOf(address))
	for want, err := range map[string]error{
		"zone a. is defined twice":                 errorOf(Build(Options{Zones: []*zonefile.Zone{alias, alias}})),
		"x. has both CNAME and A":                  errorOf(zonefile.NewZone(wire.Root, both...)),
		"x. has both":                              errorOf(NewRecords(both)),
		"records outside their zones: x. has both": errorOf(Build(Options{Zones: []*zonefile.Zone{alias, address}, Override: true})),
	} {
		if err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestLocalhost(t *testing.T) {
	reverse6 := "1" + strings.Repeat(".0", 31) + ".ip6.arpa."
	expect(t, Localhost, map[string]string{
		"localhost A":                "localhost. 3600 A 127.0.0.1",
		"app.localhost AAAA":         "app.localhost. 3600 AAAA ::1",
		"localhost MX":               "NOERROR localhost. 300",
		"1.0.0.127.in-addr.arpa PTR": "1.0.0.127.in-addr.arpa. 3600 PTR localhost.",
		reverse6 + " PTR":            reverse6 + " 3600 PTR localhost.",
		"1.1.0.127.in-addr.arpa PTR": "pass",
		"localhost.example A":        "pass",
		`x\009localhost A`:           "pass",
		"localhost A CH":             "pass",
	})
}

func TestSpecial(t *testing.T) {
	expect(t, Special, map[string]string{
		"x.invalid A":          "NXDOMAIN invalid. 300",
		"a.b.onion A":          "NXDOMAIN onion. 300",
		"local SOA":            "NXDOMAIN local. 300",
		"local DS":             "NXDOMAIN local. 300",
		"nas.home.arpa DS":     "NXDOMAIN home.arpa. 300",
		"10.in-addr.arpa NS":   "NXDOMAIN 10.in-addr.arpa. 300",
		"home.arpa DS":         "pass",
		"10.in-addr.arpa DS":   "pass",
		"192.0.2.1 A":          "192.0.2.1. 3600 A 192.0.2.1",
		"0.0.0.255 AAAA":       "NOERROR 0.0.0.255. 300",
		"192.0.2.256 A":        "pass",
		"192.0.2.01 A":         "pass",
		"192.0.2 A":            "pass",
		"192.0.2.1.example A":  "pass",
		"local.example.test A": "pass",
		"arpa NS":              "pass",
		". NS":                 "pass",
		"x.local A CH":         "pass",
	})
}

func TestPrivateReverseZones(t *testing.T) {
	for want, addrs := range map[bool]string{
		true: "0.1.2.3 10.9.8.7 100.64.0.0 100.127.255.255 127.0.1.1 169.254.1.1 172.16.0.0 172.31.255.255 192.0.2.1 " +
			"192.168.1.1 198.51.100.1 203.0.113.1 255.255.255.255 :: ::1 fd00::1 fe80::1 fe90::1 fea0::1 febf::1 2001:db8::1",
		false: "11.0.0.1 100.63.255.255 100.128.0.0 172.15.0.1 172.32.0.1 192.0.3.1 255.255.255.254 ::2 fc00::1 fec0::1 2001:db9::1",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			if _, got := Special(wire.NewQuestion(ReverseName(netip.MustParseAddr(addr)), wire.TypePTR), now); got != want {
				t.Errorf("%s: private = %v, want %v", addr, got, want)
			}
		}
	}
}
