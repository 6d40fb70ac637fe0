package wire

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestAppendQuery(t *testing.T) {
	want := &dns.Msg{MsgHdr: dns.MsgHdr{Id: 9, CheckingDisabled: true}, Question: []dns.Question{{Name: "a.b.", Qtype: dns.TypeMX, Qclass: dns.ClassINET}}}
	question := NewQuestion(MustName("a.b"), TypeMX)
	equal(t, "plain", string(AppendQuery(nil, 9, CD, question, 0)), string(must(want.Pack())))
	equal(t, "with EDNS", string(AppendQuery(nil, 9, CD, question, 1232)), string(must(want.SetEdns0(1232, true).Pack())))
}

func TestParseReplyAgreesWithTheLibrary(t *testing.T) {
	forSeeds(t, 500, func(g generator) {
		sent := g.reply()
		if opt := sent.IsEdns0(); opt != nil {
			sent.Rcode = g.IntN(1 << 12)
			opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: 6, ExtraText: "first"}, &dns.EDNS0_EDE{InfoCode: 7})
		}
		packet := must(sent.Pack())
		got, want := must(ParseReply(packet)), unpack(t, packet)
		equal(t, "header", [...]any{got.ID, int(got.Rcode), got.Flags.Has(AA), got.EDNS, len(got.Malformed)},
			[...]any{want.Id, want.Rcode, want.Authoritative, want.IsEdns0() != nil, 0})
		equal(t, "question", got.Question, NewQuestion(MustName(want.Question[0].Name), Type(want.Question[0].Qtype)))
		equal(t, "answer", listing(flatten(got.Answer)), listing(want.Answer))
		equal(t, "authority", listing(flatten(got.Authority)), listing(want.Ns))
		equal(t, "additional", listing(flatten(got.Additional)), listing(want.Extra))
		if got.EDNS {
			equal(t, "cause", *got.Cause, Error{EDEBogus, "first"})
		}
		cut := packet[:HeaderLen+1+g.IntN(len(packet)-HeaderLen-1)]
		short, lacksOnlyAdditionals := new(dns.Msg), false
		if short.Unpack(cut) == nil && len(short.Question) == 1 && short.Question[0] == want.Question[0] {
			lacksOnlyAdditionals = len(short.Answer) == len(want.Answer) && len(short.Ns) == len(want.Ns)
		}
		_, err := ParseReply(cut)
		equal(t, "a cut reply is read", err == nil, lacksOnlyAdditionals)
	})
}

func TestOnlyAdditionalRecordsMayBeMissing(t *testing.T) {
	reply := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion("www.example.", dns.TypeA))
	reply.Answer = []dns.RR{must(dns.NewRR("www.example. A 192.0.2.1"))}
	for countAt, readable := range map[int]bool{7: false, 9: false, 11: true} {
		packet := must(reply.Pack())
		packet[countAt]++
		got, err := ParseReply(packet)
		equal(t, "it is read", err == nil && len(got.Answer) == 1, readable)
	}
}

// recordBytes is owned by the question's name, and has a TTL of 1.
func recordBytes(typ Type, class Class, data string) string {
	return "\xc0\x0c" + string([]byte{byte(typ >> 8), byte(typ), 0, byte(class), 0, 0, 0, 1, 0, byte(len(data))}) + data
}

func TestOddReplies(t *testing.T) {
	good := recordBytes(TypeA, ClassIN, "\x01\x02\x03\x04")
	beforeGood := func(record string) []byte { return message(QR, 1, 2, 0, questionA+record+good) }
	const spared = "1 sets, 1 malformed"
	for name, tc := range map[string]struct {
		packet []byte
		want   string
	}{
		"a query":               {message(0, 1, 0, 0, questionA), errNotReply.Error()},
		"another opcode":        {message(QR|1<<11, 1, 0, 0, questionA), errNotReply.Error()},
		"two questions":         {message(QR, 2, 0, 0, questionA+questionA), errNotReply.Error()},
		"bare FORMERR":          {message(QR|Flags(FormErr), 1, 0, 1, ""), "0 sets, 0 malformed"},
		"bare NXDOMAIN":         {message(QR|Flags(NXDomain), 1, 0, 0, ""), errBadName.Error()},
		"truncated in a record": {message(QR|TC, 1, 1, 0, questionA+good[:5]), "0 sets, 0 malformed"},
		"count too high":        {message(QR, 1, 2, 0, questionA+good), errBadName.Error()},
		"owner points to self":  {message(QR, 1, 1, 0, questionA+"\xc0\x13"+good[2:]), errBadName.Error()},
		"owner loops and grows": {message(QR, 1, 1, 0, questionA+"\x01a\xc0\x13"+good[2:]), errBadName.Error()},
		"another class":         {beforeGood(recordBytes(TypeTXT, 3, "\x00")), "1 sets, 0 malformed"},
		"short address":         {beforeGood(recordBytes(TypeAAAA, ClassIN, "\x01")), spared},
		"long address":          {beforeGood(recordBytes(TypeA, ClassIN, "12345")), spared},
		"empty CNAME":           {beforeGood(recordBytes(TypeCNAME, ClassIN, "")), spared},
		"name past its data":    {beforeGood(recordBytes(TypeNS, ClassIN, "\x01a")), spared},
		"bytes after a name":    {beforeGood(recordBytes(TypeNS, ClassIN, "\x00\x00")), spared},
		"SOA without numbers":   {beforeGood(recordBytes(TypeSOA, ClassIN, "\x00\x00")), spared},
		"short signature":       {beforeGood(recordBytes(TypeRRSIG, ClassIN, "\x00")), spared},
		"NAPTR cut in a text":   {beforeGood(recordBytes(Type(dns.TypeNAPTR), ClassIN, "1234\x09a")), spared},
	} {
		m, err := ParseReply(tc.packet)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%d sets, %d malformed", len(m.Answer), len(m.Malformed))
		}
		equal(t, name, got, tc.want)
	}
}

func TestNamesAreExpandedWhereSendersShouldNotCompress(t *testing.T) {
	m := must(ParseReply(message(QR, 1, 2, 0, questionA+
		recordBytes(TypeSRV, ClassIN, "\x00\x01\x00\x02\x00\x03\x01B\xc0\x0c")+recordBytes(TypeDNAME, ClassIN, "\x01c\xc0\x0c"))))
	equal(t, "answer", listing(flatten(m.Answer)), listing(records("a. 1 SRV 1 2 3 B.a.", "a. 1 DNAME c.a.")))
}

// checkAnyReply holds for any bytes: what ParseReply accepts is safe to use, and survives being packed again.
func checkAnyReply(t *testing.T, packet []byte) {
	t.Helper()
	before := bytes.Clone(packet)
	m, err := ParseReply(packet)
	if err != nil || m.Question.Class != ClassIN {
		return
	}
	for _, section := range [][]RRset{m.Answer, m.Authority, m.Additional} {
		for _, set := range section {
			equal(t, "owner", MustName(set.Name.String()), set.Name)
			equal(t, "records", len(set.RRs()), len(set.Data)+len(set.Sigs))
			for _, data := range set.Data {
				equal(t, "canonical length", len(CanonicalData(set.Type, data)), len(data))
			}
		}
		answer := Pack(m.Question.Name, []AnswerStep{{Answer: section}}, PackOptions{DO: true})
		if again := must(answer.Message(NewKey(m.Question.Name, m.Question.Type, KeyDO), 0)); answer.Rcode == NoError {
			equal(t, "packed again", fmt.Sprint(again.Answer, again.Malformed), fmt.Sprint(section, []Question{}))
		}
	}
	equal(t, "the packet is unchanged", bytes.Equal(packet, before), true)
}

func TestDamagedReplies(t *testing.T) {
	forSeeds(t, 300, func(g generator) {
		packet := must(g.reply().Pack())
		for range 5 {
			checkAnyReply(t, g.damaged(bytes.Clone(packet)))
		}
	})
}

func TestGrouping(t *testing.T) {
	const signature = " RRSIG A 13 1 300 20300101000000 20200101000000 7 . QUJD"
	var texts, want []string
	for _, form := range []string{"N%d. 5" + signature, "n%d. 60 A 192.0.2.1", "N%d. 30 A 192.0.2.2", "n%d. 90 A 192.0.2.1"} {
		for i := range 2 * groupSearchLimit {
			texts = append(texts, fmt.Sprintf(form, i))
		}
	}
	for i := range 2 * groupSearchLimit {
		for _, data := range []string{" A 192.0.2.1", " A 192.0.2.2", signature} {
			want = append(want, fmt.Sprintf("n%d. 30%s", i, data))
		}
	}
	equal(t, "sets", listing(flatten(sets(texts...))), listing(records(want...)))
}

func TestFieldsOfSets(t *testing.T) {
	all := sets("a. 2147483648 A 192.0.2.1", "a. 9 NS B.", "a. 9 NS c.", "b. 9 AAAA ::1",
		"a. 60 SOA . . 1 2 3 4 30", "b. 20 SOA . . 1 2 3 4 30", "c. 20 SOA . . 1 2 3 4 2147483648")
	soa := func(owner string) uint32 { return Find(all, MustName(owner), TypeSOA).NegativeTTL() }
	ns := FindType(all, TypeNS)
	equal(t, "fields", fmt.Sprint(all[0].TTL, all[0].Addrs(), FindType(all, TypeAAAA).Addrs(), ns.Target(), ns.Targets(), soa("a"), soa("b"), soa("c")),
		"0 [192.0.2.1] [::1]b.[b. c.] 30 20 0")
	equal(t, "absent", Find(all, Root, TypeA) == nil && FindType(all, TypeMX) == nil, true)
}

func TestFromRRsRefusesMissingData(t *testing.T) {
	_, err := FromRRs(&dns.A{Hdr: dns.RR_Header{Name: "a.", Rrtype: dns.TypeA, Class: dns.ClassINET}})
	equal(t, "error", fmt.Sprint(err), "A record of a.: its data is missing or incomplete")
}

func TestCanonicalDataLowersOnlyTheNamesThatAreSignedSo(t *testing.T) {
	for text, want := range map[string]string{
		"MX 65 Mail.A.": "MX 65 mail.a.", "SOA A. B. 65 65 65 65 65": "SOA a. b. 65 65 65 65 65", "SRV 65 65 65 A.": "SRV 65 65 65 a.",
		`NAPTR 65 65 "U" "S" "R" A.`: `NAPTR 65 65 "U" "S" "R" a.`, "NSEC A. A": "NSEC A. A", `TXT "A"`: `TXT "A"`, "HTTPS 1 A.": "HTTPS 1 A.",
	} {
		set := sets("a. 1 " + text)[0]
		before := slices.Clone(set.Data[0])
		equal(t, text, string(CanonicalData(set.Type, set.Data[0])), string(sets("a. 1 " + want)[0].Data[0]))
		equal(t, "the original of "+strings.Fields(text)[0], string(set.Data[0]), string(before))
	}
}

func TestAgeReplyLowersAllTTLsButOPTs(t *testing.T) {
	msg := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion("a.test.", dns.TypeA)).SetEdns0(1232, true)
	msg.Compress = true
	for _, ttl := range []uint32{100, 5} {
		msg.Answer = append(msg.Answer, &dns.A{Hdr: dns.RR_Header{Name: "a.test.", Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: ttl}, A: []byte{192, 0, 2, 1}})
	}
	packet, err := msg.Pack()
	testenv.Check(t, err)
	for cut := range packet {
		AgeReply(packet[:cut], 0)
	}
	if AgeReply(packet, 30); msg.Unpack(packet) != nil || msg.Answer[0].Header().Ttl != 70 || msg.Answer[1].Header().Ttl != 0 || !msg.IsEdns0().Do() {
		t.Errorf("got %v", msg)
	}
}

func TestLargeSetsLoseOnlyTheirDuplicates(t *testing.T) {
	var group grouper
	for i := range 400 {
		group.add(MustName(fmt.Sprintf("n%d.test", i%2)), TypeTXT, ClassIN, 60, []byte{1, byte(i / 2 % 100)})
	}
	if len(group.sets) != 2 || len(group.sets[0].Data) != 100 || len(group.sets[1].Data) != 100 {
		t.Errorf("got %v", group.sets)
	}
}
