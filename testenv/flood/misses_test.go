package flood

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestEachCriterionForMissesCanFail(t *testing.T) {
	f := Misses[slices.IndexFunc(Misses, func(f Flood) bool { return f.Name == "busy-near-silent-4-5k" })]
	for want, spoil := range map[string]func(*MissResult){
		"":                       func(*MissResult) {},
		"too busy":               func(r *MissResult) { r.Rate = 4400 },
		"were wrong":             func(r *MissResult) { r.Bystander.Wrong = 1 },
		"189 of the bystander's": func(r *MissResult) { r.Bystander.Resolved-- },
		"0 of the bystander's 0": func(r *MissResult) { r.Bystander = Counts{} },
		"1 got SERVFAIL":         func(r *MissResult) { r.Busy.Failed = 1 },
		"900 resolved":           func(r *MissResult) { r.Busy.Resolved = 900 },
		"more than 2000":         func(r *MissResult) { r.VictimQueries[3]++ },
	} {
		r := &MissResult{
			Rate: 5000, Bystander: Counts{Asked: 200, Resolved: 190, Failed: 10}, Busy: Counts{Asked: 1000, Resolved: 999},
			VictimQueries: []int{5000, 5000, 5000, 2000, 100},
		}
		spoil(r)
		if err := f.checkMisses(r); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOnlyANamesOwnAddressCountsAsResolved(t *testing.T) {
	const name = "a." + busyZone
	var got Counts
	for _, reply := range []struct {
		rcode     int
		addressOf string
	}{{dns.RcodeSuccess, name}, {dns.RcodeSuccess, "b." + busyZone}, {dns.RcodeNameError, name}, {dns.RcodeServerFailure, name}} {
		m := new(dns.Msg).SetQuestion(name, dns.TypeA)
		m.Rcode = reply.rcode
		m.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: addressOf(reply.addressOf)}}
		packet, err := m.Pack()
		testenv.Check(t, err)
		got.count(packet)
	}
	if want := (Counts{Resolved: 1, Failed: 1, Wrong: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
