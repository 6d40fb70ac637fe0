package wire

import (
	"bytes"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// Parts of messages that are written by hand.
const (
	questionA = "\x01a\x00\x00\x01\x00\x01"
	optFields = "\x00\x29\x04\xd0\x00\x00\x00\x00"
	plainOPT  = "\x00" + optFields + "\x00\x00"
)

func message(flags Flags, questions, answers, additionals uint16, body string) []byte {
	return append(appendHeader(nil, 7, flags, questions, answers, 0, additionals), body...)
}

func TestParseSortsOutBadQueries(t *testing.T) {
	for name, tc := range map[string]struct {
		packet []byte
		want   string
	}{
		"plain":                {message(RD, 1, 0, 0, questionA), "good"},
		"record before OPT":    {message(RD, 1, 1, 1, questionA+"\xc0\x0c\x00\x01\x00\x01\x00\x00\x00\x00\x00\x00"+plainOPT), "good"},
		"longest name":         {AppendQuery(nil, 1, 0, NewQuestion(MustName(nameOfLen(MaxNameLen)), TypeA), 0), "good"},
		"a reply":              {message(QR, 1, 0, 0, questionA), "ignored"},
		"trailing byte":        {message(0, 1, 0, 0, questionA+"x"), "ignored"},
		"missing record":       {message(0, 1, 0, 1, questionA), "ignored"},
		"reserved label type":  {message(0, 1, 0, 0, "\x40"+strings.Repeat("a", 64)+questionA), "ignored"},
		"no question":          {message(0, 0, 0, 1, plainOPT), "malformed"},
		"two questions":        {message(0, 2, 0, 0, questionA+questionA), "malformed"},
		"two OPT records":      {message(0, 1, 0, 2, questionA+plainOPT+plainOPT), "malformed"},
		"OPT as an answer":     {message(0, 1, 1, 0, questionA+plainOPT), "malformed"},
		"OPT with an owner":    {message(0, 1, 0, 1, questionA+"\x01a"+plainOPT), "malformed"},
		"option past its OPT":  {message(0, 1, 0, 1, questionA+"\x00"+optFields+"\x00\x04\x00\x0a\x00\x01"), "malformed"},
		"half an option":       {message(0, 1, 0, 1, questionA+"\x00"+optFields+"\x00\x02\x00\x0a"), "malformed"},
		"compressed name":      {message(0, 1, 0, 0, "\x01a\xc0\x0c\x00\x01\x00\x01"), "bad name"},
		"name a byte too long": {message(0, 1, 0, 0, "\x02ab"+strings.Repeat("\x01a", 125)+questionA), "bad name"},
	} {
		var q Query
		got := "good"
		switch {
		case !q.Parse(tc.packet):
			got = "ignored"
		case q.Malformed:
			got = "malformed"
		case q.BadName:
			got = "bad name"
		}
		equal(t, name, got, tc.want)
		checkAnyQuery(t, tc.packet)
	}
}

func TestParseAgreesWithTheLibrary(t *testing.T) {
	var q Query // reused, as a caller may
	forSeeds(t, 2000, func(g generator) {
		m := g.query()
		m.Opcode = pick(g, dns.OpcodeQuery, dns.OpcodeNotify)
		udpSize, do, version, opt := uint16(MinUDPSize), false, uint8(0), m.IsEdns0()
		if opt != nil {
			udpSize, do, version = max(udpSize, opt.UDPSize()), opt.Do(), uint8(g.IntN(3))
			opt.SetVersion(version)
		}
		packet := must(m.Pack())
		for cut := range packet {
			equal(t, "a cut query is read", q.Parse(packet[:cut]), false)
		}
		equal(t, "usable", q.Parse(packet) && !q.Malformed && !q.BadName, true)
		own := q
		own.Detach(make([]byte, 20))
		clear(packet)
		key := own.AppendKey(nil)
		equal(t, "fields",
			[...]any{q.ID, q.Standard(), q.Class, q.EDNS, q.UDPSize, q.Version, key.Name(), key.Type(), key.DO(), key.CD()},
			[...]any{m.Id, m.Opcode == 0, ClassIN, opt != nil, udpSize, version, MustName(m.Question[0].Name), Type(m.Question[0].Qtype), do, m.CheckingDisabled})
		equal(t, "key", string(key), string(NewKey(key.Name(), q.Type, key[len(key)-1])))
	})
}

// checkAnyQuery holds for any bytes: what Parse accepts can be given a valid reply no longer than 512 bytes.
func checkAnyQuery(t *testing.T, packet []byte) {
	t.Helper()
	var q Query
	if !q.Parse(packet) {
		return
	}
	failure := Failure(FormErr, Errorf(EDEOther, "cause"))
	sent := failure.AppendReply(nil, &q, 0, MinUDPSize, 1232)
	reply := unpack(t, sent)
	equal(t, "reply", [...]any{reply.Id, reply.Rcode, reply.IsEdns0() != nil, reply.Truncated}, [...]any{be16(packet), dns.RcodeFormatError, q.EDNS, false})
	if q.Malformed || q.BadName {
		return
	}
	key, asked := q.AppendKey(nil), reply.Question[0]
	equal(t, "question", Question{key.Name(), key.Type(), q.Class}, Question{MustName(asked.Name), Type(asked.Qtype), Class(asked.Qclass)})
	equal(t, "echoed", bytes.HasPrefix(packet[HeaderLen:], sent[HeaderLen:HeaderLen+len(key)+1]), true)
}

func TestDamagedQueries(t *testing.T) {
	forSeeds(t, 20_000, func(g generator) { checkAnyQuery(t, g.damaged(must(g.query().Pack()))) })
}

func TestHitAllocatesNothing(t *testing.T) {
	name := MustName("www.example")
	packet := AppendQuery(nil, 1, RD, NewQuestion(name, TypeA), 1232)
	answer := Pack(name, []AnswerStep{{Answer: sets("www.example. 60 A 192.0.2.1"), StoredAt: 100, Expires: 160}}, PackOptions{Now: 100})
	reply := make([]byte, 0, MinUDPSize)
	equal(t, "allocations", testing.AllocsPerRun(100, func() {
		var q Query
		var key [MaxKeyLen]byte
		if q.Parse(packet) && q.AppendKey(key[:0]).Type() == TypeA {
			reply = answer.AppendReply(reply[:0], &q, 110, MinUDPSize, 1232)
		}
	}), 0)
	equal(t, "answer", listing(unpack(t, reply).Answer), listing(records("www.example. 50 A 192.0.2.1")))
}
