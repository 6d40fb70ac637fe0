package block

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const sampleZone = `$TTL 5m
$ORIGIN rpz.example.
@ IN SOA localhost. admin.localhost. ( 1 ; serial
    3600 600 86400 60 )
  NS localhost.
nx.example           CNAME .
*.nx.example         30 IN CNAME *.  ; only below
ok.nx.example        CNAME rpz-passthru.
*.deep.nx.example    in cname RPZ-DROP.
tcp.example.rpz.example. CNAME rpz-tcp-only.
old.nx.example       CNAME old.nx.example.
data.example         A 192.0.2.1
                     A 192.0.2.2
                     10 TXT "a ; (b"
garden.example       CNAME Walled.test.
*.garden.example     CNAME *.walled.test.
bücher.example       CNAME .
24.0.2.0.192.rpz-ip  CNAME .
32.9.2.0.192.rpz-ip  CNAME rpz-passthru.
32.8.2.0.192.rpz-ip  CNAME rpz-drop.
48.zz.db8.2001.rpz-ip AAAA 2001:db8:ffff::1
128.1.zz.rpz-ip      CNAME *.
`

func TestNameTriggers(t *testing.T) {
	b := mustOpen(t, Options{Zones: sources(t, "zone", sampleZone)}, nil)
	if s := b.Status()[0]; s.Rejected > 0 || s.Names != 15 {
		t.Errorf("got %+v, want 15 rules", s)
	}
	for name, want := range map[string]struct {
		action Action
		line   uint32
	}{
		"nx.example": {NXDomain, 6}, "a.b.nx.example": {NoData, 7}, "ok.nx.example": {Pass, 8}, "a.ok.nx.example": {NoData, 7},
		"deep.nx.example": {NoData, 7}, "a.deep.nx.example": {Drop, 9}, "tcp.example": {TCPOnly, 10}, "old.nx.example": {Pass, 11},
		"data.example": {LocalData, 12}, "xn--bcher-kva.example": {NXDomain, 17}, "a.data.example": {}, "example": {}, "rpz.example": {}, ".": {},
	} {
		if got := judge(b, name); got.Action != want.action || got.line != want.line {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func TestAnswers(t *testing.T) {
	b := mustOpen(t, Options{Zones: sources(t, "zone", sampleZone), Lists: sources(t, "list", "ads.example"), Response: Null}, nil)
	long := strings.Repeat("a.", 118) + "garden.example"
	for question, want := range map[string]string{
		"nx.example A":         "NXDOMAIN zone1:6; 60 SOA",
		"a.nx.example A":       "NOERROR zone1:7; 60 SOA",
		"data.example A":       "NOERROR zone1:12; 300 A 192.0.2.1; 300 A 192.0.2.2",
		"data.example TXT":     `NOERROR zone1:12; 10 TXT "a ; (b"`,
		"data.example MX":      "NOERROR zone1:12; 60 SOA",
		"garden.example MX":    "NOERROR zone1:15; 300 CNAME Walled.test.",
		"a.garden.example TXT": "NOERROR zone1:16; 300 CNAME a.garden.example.walled.test.",
		long + " A":            "YXDOMAIN zone1:16; 60 SOA",
		"ads.example A":        "NOERROR list1:1; 60 A 0.0.0.0",
		"ads.example AAAA":     "NOERROR list1:1; 60 AAAA ::",
		"ads.example HTTPS":    "NOERROR list1:1; 60 SOA",
	} {
		name, typeName, _ := strings.Cut(question, " ")
		typ, err := wire.ParseType(typeName)
		testenv.Check(t, err)
		q := wire.NewQuestion(wire.MustName(name), typ)
		step := b.ForName(q).Step(q, 1)
		got := fmt.Sprint(step.Rcode, " ", step.Cause)
		for set := range step.Sets {
			for _, rr := range set.RRs() {
				if got += fmt.Sprint("; ", set.TTL, " ", set.Type); set.Type != wire.TypeSOA {
					got += " " + strings.TrimPrefix(rr.String(), rr.Header().String())
				}
			}
			if set.Name != q.Name {
				t.Errorf("%s: the owner is %s", question, set.Name)
			}
		}
		if got != want || step.Cause.Code != wire.EDEBlocked {
			t.Errorf("%s: got %s with %v, want %s", question, got, step.Cause.Code, want)
		}
	}
}

func TestPrecedence(t *testing.T) {
	b := mustOpen(t, Options{
		Zones: sources(t, "zone", sampleZone, "late.example CNAME .\nok.nx.example CNAME .\n32.1.2.0.192.rpz-ip CNAME .\n8.0.0.0.10.rpz-ip CNAME ."),
		Lists: sources(t, "list", "ok.nx.example\nads.example\n@@||nx.example^"),
	}, nil)
	for question, want := range map[string]string{
		"ok.nx.example 192.0.2.1":         "zone1 line 8",  // a name before an address, an early zone before a late one
		"nx.example":                      "zone1 line 6",  // a list's exception has no say over a zone
		"late.example 192.0.2.1":          "zone1 line 18", // an early zone's address before a late one's name
		"late.example 10.0.0.1":           "zone2 line 1",
		"a.example 10.0.0.1":              "zone2 line 4",
		"a.example 10.0.0.1 192.0.2.1":    "zone1 line 18",
		"a.example 192.0.2.1 192.0.2.9":   "zone1 line 19", // the longest prefix
		"a.example 192.0.2.9 192.0.2.8":   "zone1 line 20", // the lowest address
		"a.example ::ffff:192.0.2.1":      "zone1 line 18",
		"a.example 2001:db8::5":           "zone1 line 21",
		"a.example ::1":                   "zone1 line 22",
		"a.example 192.0.3.1 2001:db9::1": "no rule",
		"ads.example 192.0.2.9":           "list1 line 2", // never resolved
	} {
		words := strings.Fields(question)
		var addrs []netip.Addr
		for _, word := range words[1:] {
			addrs = append(addrs, netip.MustParseAddr(word))
		}
		v := judge(b, words[0])
		if v.Provisional {
			v = b.ForAddresses(v, addrs)
		}
		if !strings.HasSuffix(v.String(), want) {
			t.Errorf("%s: got %v, want %s", question, v, want)
		}
	}
}

func TestWaysToNameAZone(t *testing.T) {
	const soa = " SOA a. b. 1 1 1 1 1\n"
	for _, text := range []string{
		"bad.example CNAME .",
		"bad.example. CNAME .",
		"$TTL 60\n@" + soa + "  NS localhost.\nbad.example CNAME .",
		"$TTL 60\n" + soa + "bad.example CNAME .",
		"rpz.test." + soa + "bad.example.rpz.test. 60 IN CNAME .\nrpz.test." + soa,
		"rpz.test." + soa + "bad.example CNAME .",
		"$ORIGIN .\nrpz.test" + soa + "$ORIGIN example.rpz.test.\nbad CNAME .",
		"$ORIGIN rpz.test.\n$ORIGIN example\nbad CNAME .",
	} {
		b := mustOpen(t, Options{Zones: sources(t, "zone", text)}, nil)
		if s := b.Status()[0]; s.Names != 1 || s.Rejected > 0 || judge(b, "bad.example").Action != NXDomain {
			t.Errorf("%q: got %+v", text, s)
		}
	}
}

func TestABadRecordIsReportedAndTheRestLoads(t *testing.T) {
	for line, want := range map[string]string{
		"32.1.2.0.192.rpz-client-ip CNAME .": "rpz-client-ip triggers are not supported",
		"ns.example.rpz-nsdname CNAME .":     "rpz-nsdname triggers",
		"32.1.2.0.192.rpz-nsip CNAME .":      "rpz-nsip triggers",
		"24.1.2.0.192.rpz-ip CNAME .":        "not a prefix",
		"rpz-ip CNAME .":                     "not a prefix",
		"a CNAME rpz-log.":                   "action rpz-log. is not supported",
		"a.other. CNAME .":                   "not below",
		"a A 192.0.2.256":                    "not a record",
		"a A":                                "",
		"a NS b.":                            "no policy",
		"first CNAME b.":                     "must be alone",
		`a TXT ( "b"`:                        "parentheses",
		"a ) CNAME .":                        "parentheses",
		"$INCLUDE other":                     "$INCLUDE is not supported",
		"$TTL soon":                          "not a TTL",
	} {
		b := mustOpen(t, Options{Zones: sources(t, "zone", "$ORIGIN rpz.\nfirst A 192.0.2.1\n"+line+"\nlast CNAME .")}, nil)
		if s := b.Status()[0]; s.Names != 2 || !slices.Equal(rejectedLines(s), []int{3}) || !strings.Contains(s.Problems[0].Reason, want) {
			t.Errorf("%q: got %+v, want %q", line, s, want)
		}
	}
}

func TestASkippedLineGivesNoRuleToAnotherName(t *testing.T) {
	const start = "$ORIGIN rpz.\n$ORIGIN example.rpz.\nfirst A 192.0.2.1\n"
	long := strings.Repeat("x", textfile.MaxLineLen)
	for name, tc := range map[string]struct {
		text    string
		skipped []int
	}{
		"owner in a code page":    {"caf\xe9 TXT a\n A 192.0.2.2", []int{4, 5}},
		"owner that is no name":   {"a..b TXT a\n A 192.0.2.2", []int{4, 5}},
		"zero byte":               {"b TXT \x00\n A 192.0.2.2", []int{4, 5}},
		"long line":               {"b TXT " + long + "\n A 192.0.2.2", []int{4, 5}},
		"stray parenthesis":       {"b TXT )\n A 192.0.2.2", []int{4, 5}},
		"open parenthesis":        {"b TXT (\n 60 CNAME .", []int{4, 5}},
		"line inside parentheses": {"b TXT ( a\n \x00\n c )", []int{4, 5, 6}},
		"origin in a code page":   {"$ORIGIN caf\xe9.rpz.\n* CNAME .\n$ORIGIN example.rpz.", []int{4, 5}},
		"origin that is no name":  {"$origin a..rpz.\n$ORIGIN b\n* CNAME .\n$ORIGIN example.rpz.\n A 192.0.2.2", []int{4, 5, 6, 8}},
		"origin with two values":  {"$ORIGIN a b.rpz.\n* CNAME .\n$ORIGIN example.rpz.", []int{4, 5}},
		"long comment":            {";" + long + "\n A 192.0.2.1", []int{4}},
		"other directive":         {"$TTL caf\xe9\n A 192.0.2.1", []int{4}},
	} {
		b := mustOpen(t, Options{Zones: sources(t, "zone", start+tc.text+"\nlast CNAME .")}, nil)
		if s := b.Status()[0]; s.Names != 2 || !slices.Equal(rejectedLines(s), tc.skipped) || judge(b, "last.example").Action != NXDomain {
			t.Errorf("%s: got %+v, want 2 rules and lines %v skipped", name, s, tc.skipped)
		}
	}
}

func TestAProblemIsShortAndSafeToPrint(t *testing.T) {
	read, err := readRules(strings.NewReader("$\x1b[2J"+strings.Repeat("x", 5000)), true)
	testenv.Check(t, err)
	if reason := read.problems[0].Reason; strings.Contains(reason, "\x1b") || len(reason) > 2*maxQuoted {
		t.Errorf("got %.200q", reason)
	}
}

func TestAZoneHasRoomForSoMuchData(t *testing.T) {
	for _, last := range []string{"b.example A 192.0.2.1", "32.1.2.0.192.rpz-ip CNAME ."} {
		p := newZoneParser(&rules{})
		p.dataCount = maxData - 1
		for i, line := range []string{"a.example A 192.0.2.1", "plain.example CNAME ."} {
			testenv.Check(t, p.line(uint32(i+1), []byte(line)))
		}
		if err := p.line(3, []byte(last)); !errors.Is(err, errTooMuchData) {
			t.Errorf("%s: got %v", last, err)
		}
	}
}

func TestATriggerHasRoomForSoManyRecords(t *testing.T) {
	var text strings.Builder
	for i := range maxPerOwner + 1 {
		fmt.Fprintln(&text, "a.example TXT", i)
	}
	read, err := readRules(strings.NewReader(text.String()), true)
	if err != nil || read.rejected != 1 || read.problems[0].Line != maxPerOwner+1 {
		t.Errorf("got %+v, %v", read.problems, err)
	}
}
