package e2e

import (
	"net"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestClientSubnet(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	const cdn = "unsigned.example."
	server := a.Tree.ServerOf(cdn)
	hasSubnet := func(q zone.Query) bool { return q.Subnet() != "" }
	server.SetHooks(
		zone.For("www."+cdn, 0, zone.BySubnet(32)),
		zone.For("alias."+cdn, 0, zone.BySubnet(32)),
		zone.For("all.wild."+cdn, 0, zone.Scope(0)),
		zone.For("wrong.wild."+cdn, 0, zone.Scope(24, func(echo *dns.EDNS0_SUBNET) { echo.Address = net.IPv4(9, 9, 9, 9) })),
		zone.For("refused.wild."+cdn, 0, zone.When(hasSubnet, zone.Rcode(dns.RcodeRefused))),
		zone.For("formerr.wild."+cdn, 0, zone.When(hasSubnet, zone.Rcode(dns.RcodeFormatError))),
	)
	a.start(t, testenv.Config{"ecs": map[string]any{"zones": []string{cdn}, "ipv4_prefix": 32, "private": true}})

	for range 3 {
		for _, client := range testenv.Clients4[:2] {
			a.want(t, "www."+cdn+" A", "NOERROR "+client.String(), testenv.From(client))
			a.want(t, "alias."+cdn+" A", "NOERROR www."+cdn+" "+client.String(), testenv.From(client))
		}
	}
	if got := server.Log.Count("www."+cdn, dns.TypeA); got != 2 {
		t.Errorf("got %d queries for two subnets", got)
	}
	a.want(t, "www."+cdn+" A", "NOERROR 0.0.0.0", testenv.Subnet(0, 1, 0, 0))

	const forAll = "all.wild." + cdn + " A"
	a.wantFromKernel(t, forAll, "NOERROR 192.0.2.2")
	for _, sound := range [][]byte{{0, 0, 0, 0}, {0, 1, 20, 0, 9, 9, 0xF0}, {0, 2, 40, 0, 1, 2, 3, 4, 5}} {
		a.wantFromKernel(t, forAll, "NOERROR 192.0.2.2", testenv.Subnet(sound...))
	}
	for _, malformed := range [][]byte{{}, {0, 1, 0}, {0, 3, 0, 0}, {0, 0, 8, 0, 9}, {0, 1, 8, 8, 9}, {0, 1, 8, 0}, {0, 1, 8, 0, 9, 0}, {0, 1, 20, 0, 9, 9, 8}, {0, 1, 40, 0, 1, 2, 3, 4, 5}} {
		a.want(t, forAll, "FORMERR", testenv.Subnet(malformed...))
		a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1", testenv.Subnet(malformed...))
	}
	testenv.Check(t, a.Freeze())
	a.wantSilence(t, "www."+cdn+" A")
	a.wantSilence(t, "alias."+cdn+" A")
	testenv.Check(t, a.Thaw())

	for _, name := range []string{"refused.wild." + cdn, "formerr.wild." + cdn} {
		a.want(t, name+" A", "NOERROR 192.0.2.2")
		if got := server.Log.Count(name, dns.TypeA); got != 2 {
			t.Errorf("got %d queries for %s, want one retry", got, name)
		}
		a.want(t, name+" A", "NOERROR 192.0.2.2", testenv.From(testenv.Clients4[1]))
		if got := server.Log.Count(name, dns.TypeA); got != 4 {
			t.Errorf("got %d queries for %s, want the second subnet to be tried too", got, name)
		}
	}
	wantWords(t, a.do(t, "query", "www."+cdn, "--client", "10.53.0.99", "--trace"), "with subnet 10.53.0.99/32", "scope /32")
	a.wantFailure(t, "wrong.wild."+cdn+" A", "another client subnet")
}
