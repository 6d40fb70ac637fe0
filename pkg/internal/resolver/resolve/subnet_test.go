package resolve_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const cdn, cdnHost = "unsigned.example.", "www.unsigned.example."

func from(addr string) testenv.QueryOption { return testenv.From(netip.MustParseAddr(addr)) }

var here, there, withheld = from("198.51.100.7"), from("203.0.113.7"), testenv.Subnet(0, 1, 0, 0)

// bySubnet lists cdn, and returns the log of its server.
func (r *rig) bySubnet(scope uint8) *zone.Log {
	r.cfg.ECS.Zones = []string{cdn}
	r.hook(cdn, zone.BySubnet(scope))
	return &r.tree.ServerOf(cdn).Log
}

func TestOneSubnetNeverShapesAnothersAnswer(t *testing.T) {
	simulateEach(t, map[string]bool{"iterating": false, "stub": true}, func(r *rig, stub bool) {
		r.bySubnet(24)
		r.hook(cdn, zone.BySubnet(24), zone.Delay(time.Millisecond))
		if r.cfg.Cache.StaleMax = time.Hour; stub {
			r.cfg.StubZones = map[string]config.Group{cdn: r.cfg.NewGroup(config.Server{Host: r.tree.ServerOf(cdn).Addrs[0].String(), Port: 53})}
		}
		random := rand.New(rand.NewPCG(1, 2))
		for range 100 {
			var replies []<-chan reply
			var wants []string
			for range 6 {
				n := 1 + random.IntN(4)
				options, want := []testenv.QueryOption{from(fmt.Sprintf("198.51.%d.%d", n, random.IntN(256)))}, fmt.Sprintf("198.51.%d.0", n)
				switch random.IntN(6) {
				case 0:
					options, want = append(options, withheld), "0.0.0.0"
				case 1:
					options, want = append(options, testenv.Subnet(0, 1, 8, 0, 9)), "198.0.0.0"
				case 2:
					options = append(options, testenv.Subnet(0, 1, 32, 0, 9, 9, 9, 9))
				case 3:
					options, want = []testenv.QueryOption{from("10.1.2.3")}, "0.0.0.0"
				}
				name := []string{"www.", "alias.", "x.wild."}[random.IntN(3)] + cdn
				replies, wants = append(replies, r.send(name, dns.TypeA, options...)), append(wants, want)
			}
			for i, want := range wants {
				(<-replies[i]).gives(want)
			}
			time.Sleep(time.Duration(random.IntN(200)) * time.Second)
		}
	})
}

func TestScopeSaysWhoSharesAnAnswer(t *testing.T) {
	simulateEach(t, map[string]struct{ scope, queries int }{"all": {0, 1}, "wider": {16, 2}, "same": {24, 3}, "longer": {32, 3}}, func(r *rig, c struct{ scope, queries int }) {
		log := r.bySubnet(uint8(c.scope))
		for _, client := range []testenv.QueryOption{here, from("198.51.100.200"), from("198.51.7.1"), there, here} {
			r.askA(cdnHost, client)
			r.askA("missing."+cdn, client).denies(dns.RcodeNameError)
		}
		r.saw(log, c.queries, cdnHost, dns.TypeA)
		r.saw(log, 1, "missing."+cdn, dns.TypeA)
	})
}

func TestOnlyTheListedZoneIsToldTheSubnet(t *testing.T) {
	simulateEach(t, map[string]string{"zone": "alg13.example.", "top level": "example.", "root": "."}, func(r *rig, listed string) {
		r.cfg.ECS.Zones = []string{listed}
		r.hook("alg13.example.", zone.Scope(56))
		client := from("2001:db8:1:2ff::1")
		r.askA("a.b.ent.alg13.example.", client).gives("192.0.2.3").secure(true)
		for _, qtype := range []uint16{dns.TypeNS, dns.TypeDS, dns.TypeDNSKEY} {
			r.ask("alg13.example.", qtype, client).secure(true)
		}
		for _, origin := range []string{".", "example.", "alg13.example."} {
			for _, q := range r.tree.ServerOf(origin).Log.Queries() {
				var want string
				if origin == "alg13.example." && q.Is("a.b.ent.alg13.example.", dns.TypeA) {
					want = "2001:db8:1:200::/56"
				}
				if q.Subnet() != want {
					r.Errorf("%s got %s with subnet %q, want %q", origin, q, q.Subnet(), want)
				}
			}
		}
	})
}

func TestChangesReachTheAnswersOfSubnets(t *testing.T) {
	simulate(t, func(r *rig) {
		log := r.bySubnet(24)
		r.cfg.ECS.Zones = nil
		r.askA(cdnHost, here).gives(sampleAddr)
		r.askA("www.alg13.example.", here)
		r.cfg.ECS.Zones = []string{cdn}
		r.reload()
		r.askA(cdnHost, here).gives("198.51.100.0")
		r.engine().Cache.Apply(cache.Flush(cache.Scope{Name: wire.MustName(cdnHost)}), nil)
		r.askA(cdnHost, here).gives("198.51.100.0")
		r.saw(log, 3, cdnHost, dns.TypeA)
		r.cfg.ECS.IPv4Prefix = 16
		r.reload()
		r.askA(cdnHost, here).gives("198.51.0.0")
		r.cfg.ECS.Zones = nil
		r.reload()
		r.askA(cdnHost, here).gives(sampleAddr)
		r.askA("www.alg13.example.", here)
		r.saw(&r.tree.ServerOf("alg13.example.").Log, 1, "www.alg13.example.", dns.TypeA)
	})
}

func TestOneSubnetsFailureIsItsOwn(t *testing.T) {
	simulate(t, func(r *rig) {
		r.bySubnet(24)
		r.hook(cdn, zone.BySubnet(24), zone.When(func(q zone.Query) bool { return q.Subnet() == "198.51.100.0/24" }, zone.Rcode(dns.RcodeServerFailure)))
		r.askA(cdnHost, here).fails("SERVFAIL")
		r.askA(cdnHost, there).gives("203.0.113.0")
	})
}

func TestAPrefixThatAClientChoseSetsNoAnswerForOthers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.bySubnet(24)
		r.hook(cdn, zone.Scope(0))
		r.askA(cdnHost, here, testenv.Subnet(0, 1, 1, 0, 128)).gives(sampleAddr)
		r.hook(cdn, zone.BySubnet(24))
		r.askA(cdnHost, there).gives("203.0.113.0")
	})
}

func TestADumpFromWithoutSubnetsAnswersNoSubnet(t *testing.T) {
	simulate(t, func(r *rig) {
		r.askA(cdnHost, here).gives(sampleAddr)
		var dump bytes.Buffer
		_, err := r.engine().Disk.Dump(&dump)
		testenv.Check(r, err)
		r.bySubnet(24)
		r.reload()
		_, err = r.engine().Disk.LoadDump(&dump)
		testenv.Check(r, err)
		r.askA(cdnHost, here).gives("198.51.100.0")
	})
}

func TestDNS64KeepsOneSubnetsFailureFromOthers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.bySubnet(0)
		r.cfg.DNS64.Prefix = netip.MustParsePrefix("2001:db8:64::/96")
		r.hook(cdn, zone.Scope(0), zone.When(func(q zone.Query) bool {
			return q.Is(cdnHost, dns.TypeAAAA) && q.Subnet() == "198.51.100.0/24"
		}, zone.Rcode(dns.RcodeServerFailure)))
		r.tree.ZoneOf(cdn).Replace("www AAAA 2001:db8::7")
		r.ask(cdnHost, dns.TypeAAAA, here).gives("2001:db8:64::c000:201")
		r.ask(cdnHost, dns.TypeAAAA, there).gives("2001:db8::7")
	})
}

func TestWhatIsFetchedWithoutASubnetAnswersNoClient(t *testing.T) {
	simulate(t, func(r *rig) {
		log := r.bySubnet(24)
		r.cfg.DNSSEC = false
		r.askA("www.glueless.test.", here).gives(sampleAddr)
		r.askA("host."+cdn, there).gives("203.0.113.0")
		r.ask("alias."+cdn, dns.TypeNS, here)
		r.askA("alias."+cdn, there).gives("203.0.113.0")
		r.saw(log, 1, "alias."+cdn, dns.TypeA)
		r.front().Prefetch(wire.NewKey(wire.MustName(cdnHost), wire.TypeA, 0))
		time.Sleep(time.Second)
		r.askA(cdnHost, here).gives("198.51.100.0")
	})
}
