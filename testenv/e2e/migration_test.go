package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// The tests of this file replay the configs and usage of the resolvers that people migrate from.

func TestRECALLConfigAndFlows(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.", "* A 10.0.0.1")
	corp.AddZone(zone.New("10.in-addr.arpa.", "1.0.0 PTR gw.corp.", zone.Options{Unsigned: true}))
	devAt := netip.AddrPortFrom(corp.Addrs[0], 5300)
	dev, err := testenv.On(a.Servers, func() (*zone.Listener, error) {
		return zone.NewServer(zone.New("dev.corp.", "* A 10.0.0.2", zone.Options{Unsigned: true})).Listen(devAt)
	})
	testenv.Check(t, err)
	defer dev.Close()
	a.ReadyAt = netip.AddrPortFrom(testenv.Edge4, 5353)
	a.start(t, testenv.Config{
		"listen": nil, "ip": testenv.Edge4, "port": 5353, "timeout": 4, "edns_buffer_size": 4096, "max_udp_size": 4096,
		"tcp_timeout": 8, "tcp_fork_limit": 32, "tcp_per_ip_limit": 8, "log_level": "debug", "dnssec": true, "dnssec_reject_bogus": false,
		"cache": testenv.Config{
			"mneme": true, "mneme_path": "dns.mneme", "min_ttl": 40, "max_ttl": 200, "max_negative_ttl": 100,
			"compact_threshold": 0.4, "compact_interval": 600,
		},
		"rate_limit": testenv.Config{"enabled": true, "cleanup_interval": 5, "max_buckets": 1000},
	},
		forwarding("corp.", corp.Addrs, testenv.Config{"timeout": 3}),
		forwarding("10.in-addr.arpa.", corp.Addrs),
		forwarding("dev.corp.", []netip.AddrPort{devAt}, testenv.Config{"retries": 3}),
		forwarding("qa.dev.corp.", []testenv.Config{{"host": devAt.Addr(), "port": devAt.Port()}}))
	a.do(t, "config", "check")

	port := func(q *testenv.Query) { q.To = a.ReadyAt }
	for question, want := range map[string]string{
		"alias.alg13.example. A":        "NOERROR ad www.alg13.example. 192.0.2.1",
		"www.bogus.example. A":          "NOERROR 192.0.2.1",
		"app.corp. A":                   "NOERROR 10.0.0.1",
		"app.dev.corp. A":               "NOERROR 10.0.0.2",
		"app.qa.dev.corp. A":            "NOERROR 10.0.0.2",
		"1.0.0.10.in-addr.arpa. PTR":    "NOERROR gw.corp.",
		"1.0.168.192.in-addr.arpa. PTR": "NXDOMAIN aa",
	} {
		a.wantFromKernel(t, question, want, port)
	}
	a.Tree.ZoneOf("unsigned.example.").Add("brief 1 A 192.0.2.1")
	for name, bound := range map[string]uint32{"brief": 40, "www": 200, "missing": 100} {
		reply := a.Ask(t, name+".unsigned.example.", dns.TypeA, port)
		if ttl := slices.Concat(reply.Answer, reply.Ns)[0].Header().Ttl; ttl > bound || ttl < bound/2 {
			t.Errorf("%s has the TTL %d, want %d", name, ttl, bound)
		}
	}
	roomy := func(q *testenv.Query) { q.Msg.IsEdns0().SetUDPSize(4096) }
	if reply := a.Ask(t, "huge.unsigned.example.", dns.TypeTXT, port, roomy); reply.Truncated {
		t.Error("3000 bytes did not fit in 4096")
	}

	a.StopServer(corp)
	a.restart(t, syscall.SIGINT)
	a.want(t, "app.corp. A", "NOERROR 10.0.0.1", port)
	a.want(t, "new.corp. A", "SERVFAIL", port)
	_, err = os.Stat(filepath.Join(a.Dir, "dns.mneme"))
	testenv.Check(t, err)
}

func TestRECALLScripts(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"scripting": testenv.Config{"cache_ttl": 30, "script_cache_ttl": 120}})
	a.start(t, scriptsFor("pool.example.", "alg13.example.", "clock.example.", "all.example."))
	a.setScript(t, "pool.example.", `
		local pool = { "10.1.0.1", "10.1.0.2" }
		return { dns.a_record(qname, pool[os.time() % #pool + 1], 20) }`)
	a.setScript(t, "alg13.example.", `
		local addr = ({ shop = "10.2.0.1", blog = "10.2.0.2" })[qname:match("^([^.]+)%.")]
		if addr and qtype == dns.TYPE.A then return { dns.a_record(qname, addr) } end`)
	a.setScript(t, "clock.example.", `return { dns.txt_record(qname, "now " .. os.time(), 5) }`)
	a.setScript(t, "all.example.", `
		return { ({
			[dns.TYPE.AAAA]  = dns.aaaa_record(qname, "fd00::1"),
			[dns.TYPE.CNAME] = dns.cname_record(qname, "to.example."),
			[dns.TYPE.MX]    = dns.mx_record(qname, "mx.example.", 5, 90),
			[dns.TYPE.SRV]   = dns.srv_record(qname, "sip.example.", 5060, 1, 2, 90),
			[dns.TYPE.NS]    = dns.ns_record(qname, "ns.example."),
			[dns.TYPE.PTR]   = dns.ptr_record(qname, "host.example."),
		})[qtype] }`)
	for question, want := range map[string]string{
		"Shop.alg13.example. A": "10.2.0.1",
		"blog.alg13.example. A": "10.2.0.2",
		"www.alg13.example. A":  "ad 192.0.2.1",
		"all.example. AAAA":     "fd00::1",
		"all.example. CNAME":    "to.example.",
		"all.example. MX":       "5 mx.example.",
		"all.example. SRV":      "1 2 5060 sip.example.",
		"all.example. NS":       "ns.example.",
		"all.example. PTR":      "host.example.",
	} {
		a.wantFromKernel(t, question, "NOERROR "+want)
	}
	got := summary(a.Ask(t, "pool.example.", dns.TypeA)) + summary(a.Ask(t, "clock.example.", dns.TypeTXT))
	if !regexp.MustCompile(`^NOERROR 10\.1\.0\.[12]NOERROR "now \d{10}"$`).MatchString(got) {
		t.Errorf("got %s", got)
	}
}

func TestCodexDNSFlows(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"trust_anchors": nil})
	branch, public := a.privateZone(t, "branch.lan.", "files A 10.0.0.25"), a.privateZone(t, "example.", "www A 192.0.2.1\nv4 A 192.0.2.4\nshop A 192.0.2.5")
	a.start(t, forwarding("branch.lan", branch.Addrs), testenv.Config{
		"upstream_servers": []netip.AddrPort{netip.AddrPortFrom(public.Addrs[0], 53)}, "upstream_strategy": "round-robin", "upstream_timeout": 3000,
		"cache_enabled": true, "cache_forwarded_requests": true, "cache_ttl": 120, "local_records_override": true,
	})
	a.do(t, "config", "check")
	a.do(t, "zone", "add", "firm.example", "www A 10.0.0.50", "shop.example. A 10.0.0.51", "--missing", "nodata")
	flows := map[string]string{
		"www.firm.example. A":     "NOERROR aa 10.0.0.50",
		"unknown.firm.example. A": "NOERROR aa",
		"shop.example. A":         "NOERROR aa 10.0.0.51",
		"files.branch.lan. A":     "NOERROR 10.0.0.25",
		"files.branch.lan. AAAA":  "NOERROR",
		"www.example. A":          "NOERROR 192.0.2.1",
		"v4.example. AAAA":        "NOERROR",
	}
	for question, want := range flows {
		a.want(t, question, want)
	}
	a.StopServer(branch)
	a.StopServer(public)
	for question, want := range flows {
		a.wantFromKernel(t, question, want)
	}
	a.wantFailure(t, "other.example. A")
	a.wantNoIteration(t)

	testenv.Check(t, a.StartServer(public))
	a.reload(t, testenv.Config{"cache_forwarded_requests": false, "local_records_override": false})
	for _, addr := range []string{"192.0.2.6", "192.0.2.7"} {
		public.Zones()[0].Replace("shop A " + addr)
		a.want(t, "shop.example. A", "NOERROR "+addr)
	}
}

// likeAPIcast starts a daemon that never lets a client wait for a name that it has seen.
func likeAPIcast(t *testing.T, records string) (fixture, *zone.Server) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"cache": testenv.Config{"min_ttl": 0, "stale_max": -1, "stale_after": 0}})
	cluster := a.privateZone(t, "cluster.local.", records)
	return a.start(t, forwarding("cluster.local", cluster.Addrs)), cluster
}

// askAtOnce sends queries from as many sockets, and returns a wait for their replies.
func (a fixture) askAtOnce(count int, question, want string) (wait func() error) {
	var clients errgroup.Group
	for range count {
		clients.Go(func() error {
			reply, err := a.try(question)
			if err == nil && summary(reply) != want {
				err = fmt.Errorf("want %s, got\n%v", want, reply)
			}
			return err
		})
	}
	return clients.Wait
}

// wantOneExchange allows for a query that was sent again, since its reply was held back.
func wantOneExchange(t *testing.T, s *zone.Server) {
	t.Helper()
	if n := s.Log.Total(); n < 1 || n > 10 {
		t.Errorf("the server had %d queries", n)
	}
}

func TestAPIcastLowTraffic(t *testing.T) {
	const question = "app.cluster.local. A"
	a, cluster := likeAPIcast(t, "app 3600 CNAME pod\npod 1 A 10.0.0.1")
	a.want(t, question, "NOERROR pod.cluster.local. 10.0.0.1")
	time.Sleep(2 * time.Second) // the address expires
	cluster.Zones()[0].Replace("pod A 10.0.0.2")
	cluster.Log.Reset()
	release := holdReplies(t, cluster)
	for range 3 {
		if cause := testenv.ExtendedError(a.want(t, question, "NOERROR pod.cluster.local. 10.0.0.1")); cause == nil || cause.InfoCode != dns.ExtendedErrorCodeStaleAnswer {
			t.Errorf("want the answer marked as stale, got %v", cause)
		}
	}
	release()
	testenv.Eventually(t, "the new address", func() bool {
		return strings.HasSuffix(summary(a.Ask(t, "app.cluster.local.", dns.TypeA)), "10.0.0.2")
	})
	if n := cluster.Log.Count("app.cluster.local.", 0); n > 0 {
		t.Errorf("the alias had not expired, and was asked for %d times", n)
	}
}

func TestAPIcastHighTrafficOnBoot(t *testing.T) {
	const clients = 1000
	a, cluster := likeAPIcast(t, "app A 10.0.0.1")
	release := holdReplies(t, cluster)
	wait := a.askAtOnce(clients, "app.cluster.local. A", "NOERROR 10.0.0.1")
	testenv.Eventually(t, "many clients waiting", func() bool { return a.status(t).Queries.Misses >= clients/10 })
	release()
	testenv.Check(t, wait())
	wantOneExchange(t, cluster)
}

func TestAPIcastHighTrafficAcrossAnExpiry(t *testing.T) {
	a, cluster := likeAPIcast(t, "app 2 A 10.0.0.1")
	a.want(t, "app.cluster.local. A", "NOERROR 10.0.0.1")
	release := holdReplies(t, cluster)
	cluster.Zones()[0].Replace("app A 10.0.0.2")
	cluster.Log.Reset()
	for end := time.Now().Add(3 * time.Second); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		testenv.Check(t, a.askAtOnce(50, "app.cluster.local. A", "NOERROR 10.0.0.1")())
	}
	wantOneExchange(t, cluster)
	release()
	a.awaitAnswer(t, "app.cluster.local. A", "NOERROR 10.0.0.2")
}

func TestDnscacheServiceFolderIsImported(t *testing.T) {
	a := newFixture(t)
	corp := a.privateZone(t, "corp.", "www A 10.0.0.1")
	for name, text := range map[string]any{
		"env/IP": testenv.Edge4, "env/IPSEND": testenv.Uplink4, "env/CACHESIZE": 1000000, "env/HIDETTL": 1,
		"root/ip/10.53.0.10": "", "root/servers/@": a.Tree.RootAddrs()[0], "root/servers/corp": corp.Addrs[0],
	} {
		name = filepath.Join("service", name)
		testenv.Check(t, os.MkdirAll(filepath.Join(a.Dir, filepath.Dir(name)), 0o755))
		a.file(t, name, fmt.Sprintln(text))
	}
	imported := a.do(t, "config", "import", "dnscache", filepath.Join(a.Dir, "service"))
	ours := fmt.Sprintf("{\n"+`"state_dir": %q, "control_socket": %q, "trust_anchors": [%q],`+"\n", a.StateDir, a.ControlSocket, a.Tree.TrustAnchors()[0])
	a.file(t, "config.json", strings.Replace(imported, "{\n", ours, 1))
	testenv.Check(t, a.Start())

	if reply := a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1"); reply.Answer[0].Header().Ttl != 0 {
		t.Errorf("want a hidden TTL, got\n%v", reply)
	}
	a.want(t, "www.corp. A", "NOERROR 10.0.0.1")
	a.wantSilence(t, "www.corp. A", clearRD)
	a.wantSilence(t, "www.corp. A", testenv.From(testenv.Clients4[1]))
}

func TestBIND10CacheOperations(t *testing.T) {
	a := newFixture(t).start(t)
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	a.Tree.Log.Reset()
	wantWords(t, a.do(t, "cache", "lookup", "www.alg13.example", "A"), "192.0.2.1", "secure")
	wantWords(t, a.do(t, "cache", "lookup", "a.b.alg13.example", "NS", "--closest"), "ns.alg13.example.")
	a.refuses(t, []string{"cache", "lookup", "www.alg15.example"}, "not cached")
	a.wantNoIteration(t)

	const size = 128 << 10
	testenv.Check(t, askForMany(a.Env, 1000))
	before := a.status(t).Cache
	a.do(t, "cache", "resize", "128KiB")
	if after := a.status(t).Cache; before.Bytes <= size || after.Bytes > size || after.Size != size {
		t.Errorf("the cache was %+v and is %+v", before, after)
	}
	a.want(t, "www.alg15.example. A", "NOERROR ad 192.0.2.1")
}
