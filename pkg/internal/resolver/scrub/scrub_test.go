package scrub

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const soa = "@ SOA ns hostmaster 1 1 1 1 1\n"

// A readCase is a reply from a server of "z.", whose records are relative to that.
type readCase struct {
	ask                           string // "www.z. A" if empty
	flags                         wire.Flags
	rcode                         wire.Rcode
	answer, authority, additional string
	want                          string
}

var readCases = map[string]readCase{
	"only the set asked for is kept": {
		answer: "www A 192.0.2.1\nwww TXT x\nother A 192.0.2.2", authority: "@ NS ns", additional: "ns A 192.0.2.3",
		want: "NOERROR www.z./A"},
	"a chain is followed in any order": {
		answer: "b A 192.0.2.1\na CNAME b\nwww CNAME a",
		want:   "NOERROR www.z./CNAME; NOERROR a.z./CNAME; NOERROR b.z./A"},
	"a chain ends at the zone's edge": {
		answer: "www CNAME a.y.\na.y. A 192.0.2.1",
		want:   "NOERROR www.z./CNAME"},
	"a chain ends where it loops": {
		answer: "www CNAME a\na CNAME www",
		want:   "NOERROR www.z./CNAME; NOERROR a.z./CNAME"},
	"NXDOMAIN is about the chain's end": {
		rcode: wire.NXDomain, answer: "www CNAME a", authority: soa,
		want: "NOERROR www.z./CNAME; NXDOMAIN z./SOA"},
	"a target in another zone is not denied": {
		rcode: wire.NXDomain, answer: "www CNAME a.y.", authority: soa,
		want: "NOERROR www.z./CNAME"},
	"a target without an SOA is not denied": {
		answer: "www CNAME a",
		want:   "NOERROR www.z./CNAME"},
	"YXDOMAIN denies no target": {
		rcode: wire.YXDomain, answer: "www CNAME a", authority: soa,
		want: "NOERROR www.z./CNAME"},
	"a target below a cut is not denied": {
		answer: "www CNAME a.sub", authority: soa + "sub NS ns",
		want: "NOERROR www.z./CNAME"},
	"a DNAME hides the data below it": {
		ask: "a.d.z. A", answer: "d DNAME y.\na.d A 192.0.2.1",
		want: "NOERROR d.z./DNAME a.d.z./CNAME"},
	"a DNAME leaves its own name alone": {
		answer: "www DNAME y.\nwww A 192.0.2.1",
		want:   "NOERROR www.z./A"},
	"a DNAME above the zone is dropped": {
		answer: ". DNAME y.\nwww A 192.0.2.1",
		want:   "NOERROR www.z./A"},
	"a DNAME whose result is too long": {
		ask: "long-enough.d.z. A", answer: "d DNAME " + strings.Repeat("a.", 125),
		want: "YXDOMAIN d.z./DNAME"},
	"NODATA with NS beside the SOA":     {authority: soa + "@ NS ns", want: "NOERROR z./SOA"},
	"NODATA with the zone's NS alone":   {flags: wire.AA, authority: "@ NS ns", want: "NOERROR"},
	"an SOA above the zone is dropped":  {rcode: wire.NXDomain, authority: ". SOA a b 1 1 1 1 1", want: "NXDOMAIN"},
	"a proof from elsewhere is dropped": {authority: soa + "a.y. NSEC b.y. A\nwww NSEC x TXT", want: "NOERROR z./SOA www.z./NSEC"},
	"glue is for the servers named, within the zone": {
		authority: "www NS a.www\nwww NS sibling\nwww NS ns.y.", additional: "a.www A 192.0.2.1\nsibling AAAA ::1\nns.y. A 192.0.2.2\nb.www A 192.0.2.3",
		want: "referral www.z./NS a.www.z./A sibling.z./AAAA"},
	"the highest cut wins":       {ask: "a.b.z. A", authority: "a.b NS ns\nb NS ns", want: "referral b.z./NS"},
	"DS does not follow its cut": {ask: "www.z. DS", authority: "www NS ns", want: "NOERROR"},
	"a referral upwards":         {authority: ". NS ns", want: "it is lame, and refers to ."},
	"a referral to itself":       {authority: "@ NS ns", want: "it is lame, and refers to z."},
	"a referral aside":           {authority: "other NS ns", want: "it is lame, and refers to other.z."},
	"nothing at all":             {want: ErrEmpty.Error()},
	"an error with data":         {rcode: wire.ServFail, answer: "www A 192.0.2.1", want: "it answers SERVFAIL"},
	"YXDOMAIN without a cause":   {rcode: wire.YXDomain, want: "it answers YXDOMAIN without a DNAME"},
}

func TestRead(t *testing.T) {
	for name, c := range readCases {
		t.Run(name, func(t *testing.T) {
			msg := &wire.Message{Flags: c.flags, Rcode: c.rcode, Answer: sets(t, c.answer), Authority: sets(t, c.authority), Additional: sets(t, c.additional)}
			if got := summary(Read(msg, question(t, c.ask), wire.MustName("z"))); got != c.want {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
		})
	}
}

func TestMalformedAnswerIsNoDenial(t *testing.T) {
	q := question(t, "")
	msg := &wire.Message{Flags: wire.AA, Malformed: []wire.Question{q}}
	if got := summary(Read(msg, q, wire.Root)); !strings.Contains(got, "malformed") {
		t.Errorf("got %s", got)
	}
}

func question(t *testing.T, text string) wire.Question {
	name, mnemonic, _ := strings.Cut(cmp.Or(text, "www.z. A"), " ")
	typ, err := wire.ParseType(mnemonic)
	testenv.Check(t, err)
	return wire.NewQuestion(wire.MustName(name), typ)
}

func sets(t *testing.T, text string) []wire.RRset {
	parsed, err := wire.FromRRs(zone.Parse("z.", text)...)
	testenv.Check(t, err)
	return parsed
}

func summary(reply Reply, err error) string {
	if err != nil {
		return err.Error()
	}
	list := func(text string, step wire.AnswerStep) string {
		for set := range step.Sets {
			text += fmt.Sprintf(" %s/%s", set.Name, set.Type)
		}
		return text
	}
	if referral := reply.Referral; referral != nil {
		return list("referral", wire.AnswerStep{Answer: []wire.RRset{referral.NS}, Authority: referral.Glue})
	}
	var steps []string
	for _, step := range reply.Chain {
		steps = append(steps, list(step.Rcode.String(), step.AnswerStep))
	}
	return strings.Join(steps, "; ")
}
