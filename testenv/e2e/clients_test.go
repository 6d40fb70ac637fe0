package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func kidsView(keys testenv.Config) testenv.Config {
	return testenv.Config{"views": []testenv.Config{keys.With(testenv.Config{"name": "kids", "clients": []netip.Addr{kid, testenv.Clients6[0]}})}}
}

func TestViewsShareFetchesAndOutliveTheDaemon(t *testing.T) {
	a := newFixture(t)
	a.file(t, "list", "www.alg15.example")
	a.start(t, testenv.XDP("generic"), kidsView(blockingConfig("lists", []string{"list"})))
	const shared, blocked = "www.alg13.example. A", "www.alg15.example. A"
	reply, err := a.try(shared)
	testenv.Check(t, err)
	open := summary(reply)
	fetches := a.Tree.Log.Count("www.alg13.example.", dns.TypeA)
	a.wantFromKernel(t, shared, open, testenv.From(kid))
	a.wantFromKernel(t, blocked, "NXDOMAIN", testenv.From(kid))
	a.wantFromKernel(t, blocked, open, testenv.From(adult))
	if now := a.Tree.Log.Count("www.alg13.example.", dns.TypeA); now != fetches {
		t.Errorf("the second view cost %d upstream queries", now-fetches)
	}
	wantWords(t, a.do(t, "query", "www.alg15.example", "--client", kid.String(), "--trace"), "kids", "NXDOMAIN")
	a.refuses(t, []string{"query", "www.alg15.example", "--view", "absent"}, "absent")

	a.Kill()
	a.want(t, blocked, "NXDOMAIN", testenv.From(kid))
	a.want(t, blocked, "NXDOMAIN", testenv.IPv6)
	a.want(t, blocked, open, testenv.From(adult))
}

func TestViewsWithTheSameWordsKeepTheirOwnZones(t *testing.T) {
	view := func(name string, client netip.Addr, records ...string) testenv.Config {
		return testenv.Config{"name": name, "clients": []netip.Addr{client}, "zones": testenv.Config{"lan": testenv.Config{"records": records}}}
	}
	a := newFixture(t).start(t, testenv.Config{"views": []testenv.Config{view("adults", adult, "a TXT x", "b TXT y"), view("kids", kid, "a TXT x b TXT y")}})
	a.want(t, "b.lan. TXT", `NOERROR aa "y"`, testenv.From(adult))
	a.want(t, "b.lan. TXT", "NXDOMAIN aa", testenv.From(kid))
}

func TestAViewHasItsOwnRate(t *testing.T) {
	const burst = 5
	for _, mode := range []string{"generic", "off"} {
		t.Run(mode, func(t *testing.T) {
			xdp := testenv.XDP(mode)
			if mode == "off" {
				xdp = testenv.Config{"xdp": testenv.Config{"mode": mode}}
			}
			a := newFixture(t).start(t, xdp, testenv.Config{"local_records": []string{"who.lan. A 192.0.2.1"}},
				kidsView(testenv.Config{"rate_limit": testenv.Config{"queries_per_second": 0.01, "burst": burst}}))
			for range burst {
				a.want(t, whoAmI, inDefault, testenv.From(kid))
			}
			if reply, err := a.try(whoAmI, testenv.From(kid), testenv.Within(briefWait)); err == nil && !reply.Truncated {
				t.Errorf("an answer past the view's burst:\n%v", reply)
			}
			for range 4 * burst {
				a.want(t, whoAmI, inDefault, testenv.From(adult))
			}
		})
	}
}

func TestScriptsSeeViewAndClient(t *testing.T) {
	a := newFixture(t)
	a.file(t, "view.lua", `return { dns.a_record(qname, view == "kids" and "192.0.2.2" or "192.0.2.1", 300) }`)
	a.file(t, "client.lua", `return { dns.a_record(qname, client, 300) }`)
	a.start(t, testenv.XDP("generic"), kidsView(nil), scriptFile("view.lan.", "view.lua"), scriptFile("client.lan.", "client.lua"))
	a.wantFromKernel(t, "view.lan. A", "NOERROR 192.0.2.1", testenv.From(adult))
	a.wantFromKernel(t, "view.lan. A", "NOERROR 192.0.2.2", testenv.From(kid))
	for range 2 {
		for _, client := range testenv.Clients4 {
			a.want(t, "client.lan. A", fmt.Sprint("NOERROR ", client), testenv.From(client))
		}
	}
}

func TestTheMostViewsAndPrefixesLoad(t *testing.T) {
	views := func(count, prefixes int) testenv.Config {
		clients := make([][]string, count)
		for n := range prefixes - 1 { // none are neighbours, so each takes two of the kernel's ranges
			clients[n%count] = append(clients[n%count], fmt.Sprintf("10.200.%d.%d", n/128, n%128*2))
		}
		clients[count-1] = append(clients[count-1], kid.String())
		var all []testenv.Config
		for n := range count {
			all = append(all, testenv.Config{"name": fmt.Sprint("v", n), "clients": clients[n], "local_records": []string{fmt.Sprint("who.lan. A 192.0.2.", n)}})
		}
		return testenv.Config{"views": all}
	}
	a := newFixture(t).start(t, testenv.XDP("generic"), views(255, 16_000))
	a.wantFromKernel(t, whoAmI, "NOERROR aa 192.0.2.254", testenv.From(kid))
	testenv.Check(t, a.Configure(views(256, 16_000)))
	a.refuses(t, []string{"reload"}, "256 views", "255")
	testenv.Check(t, a.Configure(views(255, 16_001)))
	a.refuses(t, []string{"reload"}, "16001 prefixes", "16000")
	a.want(t, whoAmI, "NOERROR aa 192.0.2.254", testenv.From(kid))
}

func TestWhatTwoViewsClaimIsRefusedWithBothLines(t *testing.T) {
	a := newFixture(t)
	for second, words := range map[string]string{
		`"name": "A"`: "the name a",
		`"name": "b", "clients": ["10.0.0.0/24"]`: "the prefix 10.0.0.0/24",
		`"name": "b", "client_ids": ["Phone"]`:    "the ID phone",
	} {
		a.file(t, "config.json", `{"views": [`+"\n"+`{"name": "a", "clients": ["10.0.0.0/24"], "client_ids": ["phone"]},`+"\n{"+second+"}]}")
		a.refuses(t, []string{"config", "check"}, words, "config.json:3", "line 2")
	}
}
