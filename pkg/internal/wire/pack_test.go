package wire

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// aged returns what a client should see of rrs.
func aged(rrs []dns.RR, age uint32, do bool) string {
	var seen []dns.RR
	for _, rr := range rrs {
		if do || rr.Header().Rrtype != dns.TypeRRSIG {
			rr = dns.Copy(rr)
			rr.Header().Ttl -= age
			seen = append(seen, rr)
		}
	}
	return listing(seen)
}

func TestRepliesAreReadByTheLibrary(t *testing.T) {
	forSeeds(t, 2000, func(g generator) {
		query := g.query()
		var q Query
		q.Parse(must(query.Pack()))
		answers, soa := g.section(6), g.rrset(g.name(), "SOA NAME NAME 1 2 3 4 5")
		step := AnswerStep{
			Rcode: pick(g, NoError, NXDomain), Answer: must(FromRRs(answers...)), Authority: must(FromRRs(soa...)),
			Status: pick(g, Secure, Insecure), Local: g.flip(), FixedTTL: g.flip(), StoredAt: 1000, Expires: 2000,
		}
		packedAt, age := 1000+Time(g.IntN(50)), 50+g.Uint32N(50)
		answer := Pack(q.AppendKey(nil).Name(), []AnswerStep{step}, PackOptions{Now: packedAt, DO: q.DO})
		reply := func(limit int) []byte { return answer.AppendReply([]byte("kept"), &q, 1000+Time(age), limit, 1232)[4:] }
		whole := reply(MaxMessageLen)
		equal(t, "at its exact size", string(reply(len(whole))), string(whole))
		got, cut := unpack(t, whole), unpack(t, reply(len(whole)-1))

		header := dns.MsgHdr{
			Id: query.Id, Response: true, RecursionAvailable: true, Rcode: int(step.Rcode), Authoritative: step.Local,
			RecursionDesired: query.RecursionDesired, CheckingDisabled: query.CheckingDisabled,
			AuthenticatedData: step.Status == Secure && (q.DO || query.AuthenticatedData),
		}
		for _, m := range []*dns.Msg{got, cut} {
			header.Truncated = m == cut
			equal(t, "header", m.MsgHdr, header)
			equal(t, "question", m.Question[0], unpack(t, must(query.Pack())).Question[0])
			opt := m.IsEdns0()
			equal(t, "OPT", opt != nil && opt.UDPSize() == 1232 && opt.Do() == q.DO, q.EDNS)
		}
		equal(t, "records with TC", len(cut.Answer)+len(cut.Ns), 0)
		if step.FixedTTL {
			age = 0
		}
		// A name in the data takes the client's letter case where it points into the question.
		want := unpack(t, must((&dns.Msg{Answer: answers, Ns: soa}).Pack()))
		equal(t, "answer", strings.ToLower(listing(got.Answer)), strings.ToLower(aged(want.Answer, age, q.DO)))
		equal(t, "authority", strings.ToLower(listing(got.Ns)), strings.ToLower(aged(want.Ns, age, q.DO)))
	})
}

func decode(t *testing.T, name string, answer Answer, now Time) *dns.Msg {
	t.Helper()
	var q Query
	q.Parse(AppendQuery(nil, 1, RD, NewQuestion(MustName(name), TypeA), 1232))
	return unpack(t, answer.AppendReply(nil, &q, now, MaxMessageLen, 1232))
}

func TestChain(t *testing.T) {
	const proof, soa = "a. 40 NSEC z. A", "c. 90 SOA . . 1 2 3 4 5"
	chain := []AnswerStep{
		{Answer: sets("a. 5 CNAME b."), Status: Secure, Local: true, FixedTTL: true, Expires: 900},
		{Answer: sets("b. 60 CNAME c."), Authority: sets(proof), Status: Insecure, StoredAt: 90, Expires: 150, Cause: &Error{EDEStaleAnswer, "old"}},
		{Rcode: NXDomain, Authority: sets(soa, proof), Status: Secure, StoredAt: 100, Expires: 190},
	}
	for name, tc := range map[string]struct {
		opts    PackOptions
		expires Time
		want    []string
	}{
		"plain":      {PackOptions{Now: 100}, 150, []string{"a. 5 CNAME b.", "b. 40 CNAME c.", "c. 80 SOA . . 1 2 3 4 5"}},
		"with proof": {PackOptions{Now: 100, DO: true}, 130, []string{"a. 5 CNAME b.", "b. 40 CNAME c.", "a. 20 NSEC z. A", "c. 80 SOA . . 1 2 3 4 5"}},
		"hidden TTL": {PackOptions{Now: 100, HideTTL: true}, 150, []string{"a. 0 CNAME b.", "b. 0 CNAME c.", "c. 0 SOA . . 1 2 3 4 5"}},
	} {
		answer := Pack(MustName("a"), chain, tc.opts)
		got := decode(t, "a", answer, 110)
		equal(t, name, listing(slices.Concat(got.Answer, got.Ns)), listing(records(tc.want...)))
		equal(t, name, [...]any{got.Rcode, got.Authoritative, got.AuthenticatedData, answer.Expires, *answer.Cause()},
			[...]any{dns.RcodeNameError, true, false, tc.expires, *chain[1].Cause})
	}
}

func TestAlias(t *testing.T) {
	step := AnswerStep{Answer: sets("a. 5 DNAME b.", "x.a. 5 CNAME X.b.")}
	target, _ := step.Alias(TypeA)
	equal(t, "target", target, MustName("x.b"))
	_, ok := step.Alias(TypeCNAME)
	equal(t, "followed when asked for", ok, false)
}

func TestTTLsNeitherGrowNorWrap(t *testing.T) {
	answer := Pack(Root, []AnswerStep{{Answer: sets(". 60 A 192.0.2.1"), StoredAt: 100}}, PackOptions{Now: 100})
	for now, want := range map[Time]uint32{50: 60, 100: 60, 159: 1, 160: 0, 9999: 0} {
		equal(t, fmt.Sprint("TTL at ", now), decode(t, ".", answer, now).Answer[0].Header().Ttl, want)
	}
}

func TestCauseGoesBeforeRecordsDo(t *testing.T) {
	var q Query
	q.Parse(AppendQuery(nil, 1, RD, NewQuestion(Root, TypeA), 1232))
	answer := Pack(Root, []AnswerStep{{Answer: sets(". 60 A 192.0.2.1"), Cause: &Error{EDEStaleAnswer, "old"}}}, PackOptions{})
	size := len(answer.AppendReply(nil, &q, 0, MaxMessageLen, 1232))
	got := unpack(t, answer.AppendReply(nil, &q, 0, size-1, 1232))
	equal(t, "TC, records and options", [...]any{got.Truncated, len(got.Answer), len(got.IsEdns0().Option)}, [...]any{false, 1, 0})
}

func TestBadVersUsesTheExtendedBits(t *testing.T) {
	equal(t, "rcode", decode(t, "a", Failure(BadVers, nil), 0).Rcode, dns.RcodeBadVers)
}

func TestAnswersAsLongAsAMessage(t *testing.T) {
	filler := NewRRset(MustName("a"), 65280, 60, make([]byte, maxPointer))
	beyondPointers := sets("far.b. 60 NS x.far.b.", "far.b. 60 NS y.x.far.b.")[0]
	got := decode(t, "a", Pack(MustName("a"), []AnswerStep{{Answer: []RRset{filler, beyondPointers}}}, PackOptions{}), 0)
	equal(t, "names that no pointer reaches", listing(got.Answer[1:]), listing(beyondPointers.RRs()))

	const room = MaxMessageLen - HeaderLen - len(questionA) - 2 - recordFixedLen - optLen
	for size, want := range map[int]int{room: dns.RcodeSuccess, room + 1: dns.RcodeServerFailure} {
		filler.Data[0] = make([]byte, size)
		got = decode(t, "a", Pack(MustName("a"), []AnswerStep{{Answer: []RRset{filler}}}, PackOptions{}), 0)
		equal(t, "rcode and TC", [...]any{got.Rcode, got.Truncated}, [...]any{want, false})
	}
}

func TestOnlyTheOldTypesAreCompressed(t *testing.T) {
	for data, want := range map[string]string{"CNAME x.a.": "\x01x\xc0\x0c", "DNAME x.a.": "\x01x\x01a\x00", "SRV 1 2 3 x.a.": "\x01x\x01a\x00"} {
		packed := string(Pack(MustName("a"), []AnswerStep{{Answer: sets("a. 5 " + data)}}, PackOptions{}).Records)
		equal(t, data, strings.HasPrefix(packed, "\xc0\x0c") && strings.HasSuffix(packed, want), true)
	}
}
