package wire

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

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
