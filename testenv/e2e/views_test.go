package e2e

import (
	"crypto/tls"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// Every client of a fleet gets what a new daemon without views gives under the settings of that client's view.
func TestNoClientGetsAnotherViewsAnswer(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			h := newViewHistory(t, seed)
			for range *changeCount / 5 {
				if h.step(t); t.Failed() {
					t.Fatalf("repeat with -seed %d -seeds 1; the top level was %v, and the views %v", seed, h.top, h.views)
				}
			}
			for n, node := range h.nodes {
				if (fixture{h.Env, node.Daemon}).status(t).XDP.Hits == 0 {
					t.Errorf("node %d has answered nothing from the kernel", n)
				}
			}
		})
	}
}

var (
	viewNames  = []string{"red", "green", "blue"}
	viewProbes = []probe{
		{name: "www.alg13.example.", qtype: dns.TypeA}, {name: "www.alg13.example.", qtype: dns.TypeA, do: true},
		{name: "alias.alg13.example.", qtype: dns.TypeA}, {name: "www.alg15.example.", qtype: dns.TypeA},
		{name: "www.unsigned.example.", qtype: dns.TypeA}, {name: "alias.unsigned.example.", qtype: dns.TypeA},
		{name: "next.unsigned.example.", qtype: dns.TypeA}, {name: "missing.unsigned.example.", qtype: dns.TypeA},
		{name: "www.corp.example.", qtype: dns.TypeA}, {name: "www.corp.example.", qtype: dns.TypeAAAA},
		{name: "who.lan.", qtype: dns.TypeA}, {name: "www.", qtype: dns.TypeA},
	}
)

type viewHistory struct {
	*fleet
	*rand.Rand
	private []netip.Addr
	top     testenv.Config
	views   map[string]testenv.Config // the keys that each sets
}

func newViewHistory(t *testing.T, seed int) *viewHistory {
	h := &viewHistory{fleet: newFleet(t, 0), Rand: rand.New(rand.NewPCG(uint64(seed), 1)), views: map[string]testenv.Config{}}
	h.Tree.ZoneOf("unsigned.example.").Add("next CNAME www.corp.example.")
	for n := range 2 {
		text := fmt.Sprintf("www A 10.3.%d.1\nalias CNAME www\nnext CNAME alias.alg13.example.", n)
		server, err := h.StartPrivateZone("corp.example.", text)
		testenv.Check(t, err)
		for _, origin := range []string{"unsigned.example.", "alg13.example."} {
			server.AddZone(zone.New(origin, text, zone.Options{Unsigned: true}))
		}
		h.private = append(h.private, server.Addrs[0])
	}
	for n := range 2 {
		node := h.addNode(t, nil)
		cert := fixture{h.Env, node.Daemon}.issueCertificate(t, "edge.test")
		testenv.Check(t, node.Configure(testenv.Config{"tls": testenv.Config{
			"cert_file": cert.CertFile, "key_file": cert.KeyFile, "server_name": "edge.test", "dot": []string{fmt.Sprintf("10.56.%d.1", n)},
		}}))
		writeViewLists(t, node.Daemon)
		testenv.Check(t, node.Restart(syscall.SIGTERM))
	}
	return h
}

func writeViewLists(t *testing.T, d *testenv.Daemon) {
	for name, text := range map[string]string{"one": "www.alg13.example", "two": "www.corp.example\nwww.unsigned.example"} {
		testenv.Check(t, d.WriteFile(name, text))
	}
}

// settings draws a value for about half of the keys that a view may set.
func (h *viewHistory) settings() testenv.Config {
	from := func(choices ...string) []string { return choices[h.IntN(len(choices)):][:h.IntN(2)] }
	zones := testenv.Config{}
	for _, origin := range from("corp.example.", "corp.example.", "unsigned.example.", "alg13.example.") {
		zones[origin] = testenv.Config{"servers": h.private[h.IntN(2):][:1]}
	}
	addr := fmt.Sprint(" 300 A 192.0.3.", h.IntN(3))
	all := testenv.Config{
		"blocking":          testenv.Config{"lists": from("one", "two")},
		"forward_zones":     zones,
		"local_records":     from("who.lan."+addr, "www.corp.example."+addr, "www.unsigned.example."+addr),
		"search":            from("corp.example", "alg15.example"),
		"dns64":             testenv.Config{"prefix": fmt.Sprintf("2001:db8:%d::/96", h.IntN(2))},
		"rebind_protection": h.IntN(2) == 0,
	}
	for _, key := range slices.Sorted(maps.Keys(all)) {
		if h.IntN(2) == 0 {
			delete(all, key)
		}
	}
	return all
}

// step changes some views and moves all clients. Most settings stay, so that cached answers meet the new ones.
func (h *viewHistory) step(t *testing.T) {
	config := testenv.Config{}
	if h.top == nil || h.IntN(4) == 0 {
		for key := range h.top {
			config[key] = nil
		}
		h.top = h.settings()
	}
	viewOf, views := h.drawViews()
	want := map[string][]*dns.Msg{"": h.askWithoutViews(t, nil)}
	for name, view := range h.views {
		want[name] = h.askWithoutViews(t, view)
	}
	for n, node := range h.nodes {
		testenv.Check(t, node.Configure(config, h.top, testenv.Config{"views": views}))
		if h.IntN(3) == 0 {
			testenv.Check(t, node.Restart([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[h.IntN(2)]))
		} else {
			fixture{h.Env, node.Daemon}.do(t, "reload")
		}
		for range 300 {
			client, i := testenv.Clients4[h.IntN(len(testenv.Clients4))], h.IntN(len(viewProbes))
			over, transport, view := h.transport(viewOf[client])
			got := h.ask(t, viewProbes[i], node.at, testenv.From(client), over)
			if difference := compareReplies(got, want[view][i]); difference != "" {
				t.Errorf("node %d, %v in view %q over %s, %+v: %s", n, client, view, transport, viewProbes[i], difference)
				return
			}
		}
	}
}

func (h *viewHistory) drawViews() (viewOf map[netip.Addr]string, views []testenv.Config) {
	viewOf = map[netip.Addr]string{}
	for _, client := range testenv.Clients4 {
		viewOf[client] = viewNames[h.IntN(len(viewNames))]
	}
	for _, n := range h.Perm(len(viewNames)) {
		name := viewNames[n]
		if h.views[name] == nil || h.IntN(3) == 0 {
			h.views[name] = h.settings()
		}
		if h.IntN(5) == 0 {
			delete(h.views, name)
			maps.DeleteFunc(viewOf, func(_ netip.Addr, view string) bool { return view == name })
			continue
		}
		clients := slices.DeleteFunc(slices.Clone(testenv.Clients4), func(client netip.Addr) bool { return viewOf[client] != name })
		views = append(views, h.views[name].With(testenv.Config{"name": name, "clients": clients, "client_ids": []string{name}}))
	}
	return viewOf, append([]testenv.Config{}, views...)
}

// transport favours UDP, which the kernel answers. Over TLS a client ID may overrule the address.
func (h *viewHistory) transport(byAddress string) (over testenv.QueryOption, name, view string) {
	switch h.IntN(10) {
	case 0:
		id := viewNames[h.IntN(len(viewNames))]
		if view = byAddress; h.views[id] != nil {
			view = id
		}
		return func(q *testenv.Query) {
			q.TCP, q.To = true, netip.AddrPortFrom(q.To.Addr(), 853)
			q.TLS = &tls.Config{ServerName: id + ".edge.test", InsecureSkipVerify: true}
		}, "TLS as " + id, view
	case 1, 2:
		return testenv.TCP, "TCP", byAddress
	}
	return func(*testenv.Query) {}, "UDP", byAddress
}

func (h *viewHistory) ask(t *testing.T, p probe, options ...testenv.QueryOption) *dns.Msg {
	if p.do {
		options = append(options, testenv.DO)
	}
	return h.Ask(t, p.name, p.qtype, options...)
}

func (h *viewHistory) askWithoutViews(t *testing.T, view testenv.Config) (replies []*dns.Msg) {
	settings := maps.Clone(h.top)
	maps.Copy(settings, view)
	addr := netip.MustParseAddr("127.0.0.53")
	d, err := h.NewDaemon(settings, testenv.Config{
		"listen": []string{addr.String() + ":53"}, "xdp": testenv.Config{"mode": "off"}, "aggressive_nsec": false,
	})
	testenv.Check(t, err)
	writeViewLists(t, d)
	testenv.Check(t, d.Start())
	defer d.Kill()
	for _, p := range viewProbes {
		replies = append(replies, h.ask(t, p, testenv.To(addr), testenv.Via(h.Edge)))
	}
	return replies
}
