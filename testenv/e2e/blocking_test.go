package e2e

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func blockingConfig(key string, value any) testenv.Config {
	return testenv.Config{"blocking": testenv.Config{key: value}}
}

func wantBlockedBy(t *testing.T, reply *dns.Msg, text string) {
	t.Helper()
	if cause := testenv.ExtendedError(reply); cause == nil || cause.InfoCode != dns.ExtendedErrorCodeBlocked || cause.ExtraText != text {
		t.Errorf("want the cause Blocked, %q, in\n%v", text, reply)
	}
}

func TestBlockedNamesAreAnsweredFromTheKernel(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), blockingConfig("lists", []string{"ads.txt"}))
	a.file(t, "ads.txt", "\ufeff127.0.0.1 localhost\r\n0.0.0.0 other.test WWW.alg8.example #x\r\nnot a rule\r\n||alg10.example^\r\n@@||wild.alg10.example^\r\n")
	a.start(t, testenv.Config{"local_records": []string{"mine.alg10.example. A 192.0.2.77", "cloak.test. CNAME www.alg8.example."}})
	testenv.Check(t, a.AwaitLog("serving"))
	wantWords(t, a.Log(), "line=3", "not a rule")

	reply := a.wantFromKernel(t, "wWw.Alg8.example. A", "NXDOMAIN")
	wantBlockedBy(t, reply, "ads.txt:2")
	wantSOAAlone(t, reply)
	if asked := a.Tree.Log.Count("www.alg8.example.", dns.TypeA); asked > 0 {
		t.Errorf("servers saw the blocked name %d times", asked)
	}
	wantBlockedBy(t, a.want(t, "alias.alg8.example. A", "NXDOMAIN www.alg8.example.", testenv.DO, testenv.CD), "ads.txt:2")
	a.want(t, "cloak.test. A", "NXDOMAIN aa www.alg8.example.")
	a.want(t, "mine.alg10.example. A", "NOERROR aa 192.0.2.77")
	a.want(t, "x.wild.alg10.example. A", "NOERROR ad 192.0.2.2")
	wantWords(t, a.do(t, "query", "x.alg10.example", "--trace"), "ads.txt line 4")

	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	a.file(t, "ads.txt", "www.alg13.example\nwww.alg8.example")
	a.reload(t, blockingConfig("response", "null"), blockingConfig("allow", []string{"alias.alg8.example"}))
	wantBlockedBy(t, a.wantFromKernel(t, "www.alg13.example. A", "NOERROR 0.0.0.0"), "ads.txt:1")
	a.want(t, "www.alg13.example. AAAA", "NOERROR ::")
	a.want(t, "alias.alg8.example. A", "NOERROR ad www.alg8.example. 192.0.2.1")

	testenv.Check(t, a.Configure(blockingConfig("lists", []string{"absent.txt"})))
	a.refuses(t, []string{"reload"}, "absent.txt")
	a.want(t, "www.alg13.example. A", "NOERROR 0.0.0.0")
}

// A blockListSite serves a list at lists.unsigned.example.
type blockListSite struct {
	text      atomic.Value
	downloads atomic.Int64
}

func serveBlockList(t *testing.T, a fixture, text string) *blockListSite {
	t.Helper()
	addr, _ := a.Tree.NewAddrs()
	a.Tree.ZoneOf("unsigned.example.").Add("lists A " + addr.String())
	testenv.Check(t, a.Servers.AddLocalAddrs(addr))
	listener, err := a.Servers.Listen(netip.AddrPortFrom(addr, 80))
	testenv.Check(t, err)
	site := &blockListSite{}
	site.text.Store(text)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		site.downloads.Add(1)
		fmt.Fprint(w, site.text.Load())
	})}
	go func() { _ = server.Serve(listener) }() // until Close
	t.Cleanup(func() { server.Close() })
	testenv.Check(t, a.Configure(blockingConfig("lists", []string{"http://lists.unsigned.example/ads"}), blockingConfig("refresh", 1)))
	return site
}

// awaitRefresh returns once a download that began after the call has been dealt with.
func (s *blockListSite) awaitRefresh(t *testing.T) {
	t.Helper()
	before := s.downloads.Load()
	testenv.Eventually(t, "a refresh", func() bool { return s.downloads.Load() >= before+2 })
}

func awaitBlocked(t *testing.T, a fixture, name string) {
	t.Helper()
	testenv.Eventually(t, name+" to be blocked", func() bool { return a.Ask(t, name, dns.TypeA).Rcode == dns.RcodeNameError })
}

func TestADownloadedListSurvivesBadDownloadsAndRestarts(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	site := serveBlockList(t, a, "lists.unsigned.example\nwww.alg8.example")
	a.start(t)
	awaitBlocked(t, a, "www.alg8.example.")
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")

	misses := a.status(t).Queries.Misses
	site.awaitRefresh(t)
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	if got := a.status(t).Queries.Misses; got != misses {
		t.Errorf("an unchanged list cost %d misses", got-misses)
	}

	site.text.Store("www.alg13.example")
	awaitBlocked(t, a, "www.alg13.example.")
	site.text.Store("<html>Sign in</html>")
	site.awaitRefresh(t)
	wantWords(t, a.Log(), "web page")
	a.want(t, "www.alg8.example. A", "NOERROR ad 192.0.2.1")

	testenv.Check(t, a.DisconnectUplink())
	testenv.Check(t, a.Restart(syscall.SIGINT))
	wantBlockedBy(t, a.want(t, "www.alg13.example. A", "NXDOMAIN"), "lists.unsigned.example:1")
}

func TestAMillionNamesSwapUnderLoad(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	var names strings.Builder
	for n := range 1_000_000 {
		fmt.Fprintf(&names, "0.0.0.0 ad%d.wild.unsigned.example\n", n)
	}
	site := serveBlockList(t, a, names.String())
	a.start(t)
	awaitBlocked(t, a, "ad999999.wild.unsigned.example.")

	const clients, maxEach = 4, 200_000
	var load sync.WaitGroup
	var swapped atomic.Bool
	defer load.Wait()
	defer swapped.Store(true)
	for client := range clients {
		load.Go(func() {
			for n := 0; n < maxEach && !swapped.Load(); n++ {
				blocked := fmt.Sprintf("ad%d.wild.unsigned.example. A", client*maxEach+n)
				for question, want := range map[string]string{blocked: "NXDOMAIN", "www.alg8.example. A": "NOERROR ad 192.0.2.1"} {
					if reply, err := a.try(question); err != nil || summary(reply) != want {
						t.Errorf("%s: got %v, %v", question, reply, err)
						return
					}
				}
			}
		})
	}
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	site.text.Store("www.alg13.example\n" + names.String())
	awaitBlocked(t, a, "www.alg13.example.")
}

func TestResponsePolicyZone(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), blockingConfig("rpz", []string{"policy.rpz"}), blockingConfig("lists", []string{"ads.txt"}))
	a.file(t, "ads.txt", "||alg14.example^")
	a.file(t, "policy.rpz", `@ SOA localhost. nobody.invalid. 1 1 1 1 1
www.alg8.example    CNAME *.
www.alg10.example   CNAME rpz-drop.
www.alg13.example   CNAME rpz-tcp-only.
alias.alg14.example CNAME rpz-passthru.
*.alg15.example     CNAME www.alg15.example.
data.test           A 192.0.2.50
32.2.2.0.192.rpz-ip CNAME .
`)
	a.start(t)
	wantBlockedBy(t, a.want(t, "www.alg8.example. A", "NOERROR"), "policy.rpz:2")
	a.wantSilence(t, "www.alg10.example. A")
	a.want(t, "alias.alg14.example. A", "NOERROR ad www.alg14.example. 192.0.2.1")
	a.want(t, "www.alg14.example. A", "NXDOMAIN")
	a.want(t, "any.alg15.example. A", "NOERROR www.alg15.example. 192.0.2.1")
	a.wantFromKernel(t, "data.test. A", "NOERROR 192.0.2.50")
	wantBlockedBy(t, a.want(t, "x.wild.nsec3.example. A", "NXDOMAIN"), "policy.rpz:8")
	a.want(t, "www.nsec3.example. A", "NOERROR ad 192.0.2.1")
	for range 2 { // the answer over TCP must not reach a cache that UDP reads
		a.want(t, "www.alg13.example. A", "NOERROR ad tc")
		a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", testenv.TCP)
	}
}

func TestRebindProtection(t *testing.T) {
	const records = `
		lan    A     192.168.1.1
		alias  CNAME lan
		mixed  A     127.0.0.1
		mixed  A     192.0.2.1
		six    AAAA  fd00::1
		six    AAAA  ::ffff:10.0.0.1
		six    AAAA  64:ff9b::10.0.0.1
		public A     192.0.2.1
		web    HTTPS 1 . mandatory=ipv6hint alpn=h2 ipv4hint=10.0.0.1,192.0.2.1 ipv6hint=fe80::1`
	a := newFixture(t, testenv.Config{"rebind_protection": true, "local_records": []string{"nas.test. A 10.0.0.5"}})
	a.Tree.Add("rebind.example.", records, zone.Options{})
	corp := testenv.Config{"servers": a.privateZone(t, "corp.test.", records).Addrs}
	a.start(t, testenv.Config{"stub_zones": testenv.Config{"corp.test": corp}})

	reply := a.want(t, "lan.rebind.example. A", "NOERROR")
	wantBlockedBy(t, reply, "private address")
	wantSOAAlone(t, reply)
	for question, want := range map[string]string{
		"alias.rebind.example. A":   "NOERROR lan.rebind.example.",
		"mixed.rebind.example. A":   "NOERROR 192.0.2.1",
		"six.rebind.example. AAAA":  "NOERROR",
		"web.rebind.example. HTTPS": `NOERROR 1 . alpn="h2" ipv4hint="192.0.2.1"`,
		"public.rebind.example. A":  "NOERROR ad 192.0.2.1",
		"lan.corp.test. A":          "NOERROR 192.168.1.1",
		"nas.test. A":               "NOERROR aa 10.0.0.5",
		"localhost. A":              "NOERROR aa 127.0.0.1",
	} {
		a.want(t, question, want, testenv.DO)
	}

	a.reload(t, forwarding(".", a.Unbound(t).Addrs))
	a.want(t, "mixed.rebind.example. A", "NOERROR 192.0.2.1")
}

func TestDNS64(t *testing.T) {
	const records = `
		four   3600 A     192.0.2.33
		alias  CNAME four
		both   A     192.0.2.1
		both   AAAA  2001:db8::1
		mapped A     192.0.2.1
		mapped AAAA  ::ffff:192.0.2.1
		lan    A     10.0.0.1
		text   TXT   "no address"
		broken A     192.0.2.2
		listed A     192.0.2.3`
	a := newFixture(t, testenv.XDP("generic"), blockingConfig("lists", []string{"ads.txt"}), testenv.Config{
		"dns64": testenv.Config{"prefix": "64:ff9b::/96"}, "local_records": []string{"33.2.0.192.in-addr.arpa. PTR four.nat.example."},
	})
	a.file(t, "ads.txt", "listed.nat.example")
	for origin, unsigned := range map[string]bool{"nat.example.": false, "plain.example.": true} {
		a.Tree.Add(origin, records, zone.Options{Unsigned: unsigned})
		a.Tree.ServerOf(origin).SetHooks(zone.For("broken."+origin, dns.TypeAAAA, zone.Rcode(dns.RcodeServerFailure)))
	}
	a.start(t)

	reply := a.wantFromKernel(t, "four.nat.example. AAAA", "NOERROR 64:ff9b::c000:221")
	if ttl := reply.Answer[0].Header().Ttl; ttl > zone.DefaultTTL {
		t.Errorf("the TTL, %d, outlasts the denial", ttl)
	}
	if reply := a.want(t, "four.nat.example. AAAA", "NOERROR ad 64:ff9b::c000:221", testenv.DO); len(reply.Answer) != 1 {
		t.Errorf("want no signature in\n%v", reply)
	}
	a.want(t, "four.nat.example. AAAA", "NOERROR 64:ff9b::c000:221", testenv.CD)
	if reply := a.Ask(t, "four.nat.example.", dns.TypeAAAA, testenv.DO, testenv.CD); len(reply.Answer) > 0 {
		t.Errorf("a validating client got\n%v", reply)
	}
	reverse, _ := dns.ReverseAddr("64:ff9b::c000:221")
	for question, want := range map[string]string{
		"alias.nat.example. AAAA":    "NOERROR four.nat.example. 64:ff9b::c000:221",
		"both.nat.example. AAAA":     "NOERROR ad 2001:db8::1",
		"mapped.nat.example. AAAA":   "NOERROR 64:ff9b::c000:201",
		"lan.nat.example. AAAA":      "NOERROR ad",
		"text.nat.example. AAAA":     "NOERROR ad",
		"missing.nat.example. AAAA":  "NXDOMAIN ad",
		"listed.nat.example. AAAA":   "NXDOMAIN",
		"broken.plain.example. AAAA": "NOERROR 64:ff9b::c000:202",
		"broken.nat.example. AAAA":   "SERVFAIL",
		"ns.bogus.example. AAAA":     "SERVFAIL",
		reverse + " PTR":             "NOERROR 33.2.0.192.in-addr.arpa. four.nat.example.",
	} {
		a.want(t, question, want)
	}
}
