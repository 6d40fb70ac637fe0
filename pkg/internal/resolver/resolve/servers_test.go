package resolve_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// addPair adds pair.example. on two servers, and returns the one that is asked first.
func (r *rig) addPair(options zone.Options) *zone.Server {
	first, second := r.tree.NewServer("a.pair.example."), r.tree.NewServer("b.pair.example.")
	r.tree.Add("pair.example.", zone.Sample, options, first, second)
	return first
}

// saying replaces the sections of a reply by records with full names.
func saying(answer, authority string) zone.Hook {
	return zone.Rewrite(func(m *dns.Msg) {
		m.Rcode, m.Answer, m.Ns = dns.RcodeSuccess, zone.Parse(".", answer), zone.Parse(".", authority)
	})
}

var withoutAA = zone.Rewrite(func(m *dns.Msg) { m.Authoritative = false })

// recursiveOnly is a resolver with an empty cache.
func recursiveOnly(x *zone.Exchange) {
	x.Reply.Authoritative, x.Reply.RecursionAvailable = false, true
	if !x.Msg.RecursionDesired {
		saying("", ". NS ns.")(x)
	}
}

func TestUselessServerIsPassedOverAndThenAvoided(t *testing.T) {
	simulateEach(t, map[string][]zone.Hook{
		"refusing":          {zone.Rcode(dns.RcodeRefused)},
		"failing":           {zone.Rcode(dns.RcodeServerFailure)},
		"silent":            {zone.Drop()},
		"referring upwards": {saying("", ". NS ns."), withoutAA},
		"referring to self": {saying("", "pair.example. NS a.pair.example."), withoutAA},
		"referring aside":   {saying("", "other.pair.example. NS a.pair.example."), withoutAA},
		"empty":             {saying("", ""), withoutAA},
		"recursive only":    {recursiveOnly},
	}, func(r *rig, hooks []zone.Hook) {
		bad := r.addPair(unsigned)
		bad.SetHooks(hooks...)
		r.askA("www.pair.example.").gives(sampleAddr)
		r.ask("www.pair.example.", dns.TypeAAAA).gives("2001:db8::1").after(0)
		r.saw(&bad.Log, 1, "", 0)
	})
}

func TestRecursiveOnlyServerIsTheLastResort(t *testing.T) {
	simulateEach(t, map[string][]zone.Hook{
		"the other answers": nil,
		"the other refuses": {zone.Rcode(dns.RcodeRefused)},
	}, func(r *rig, fault []zone.Hook) {
		recursive, other := r.addPair(zone.Options{}), r.tree.ServersOf("pair.example.")[1]
		other.SetHooks(fault...)
		recursive.SetHooks(recursiveOnly, func(x *zone.Exchange) {
			if x.Msg.RecursionDesired && (fault == nil || other.Log.Count(x.Name, x.Type) < len(other.Addrs)) {
				r.Errorf("recursion for %s is asked for before the other server has failed at all its addresses", x.Name)
			}
		})
		r.askA("www.pair.example.").gives(sampleAddr).secure(true)
	})
}

// It may be this very resolver, which would then wait for itself.
func TestResolverThatRefusesIsNotAskedToRecurse(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("unsigned.example.", zone.Rcode(dns.RcodeRefused), zone.Rewrite(func(m *dns.Msg) { m.RecursionAvailable = true }))
		r.askA("www.unsigned.example.").fails("REFUSED")
		if slices.ContainsFunc(r.tree.Log.Queries(), func(q zone.Query) bool { return q.Msg.RecursionDesired }) {
			r.Error("a query had RD set")
		}
	})
}

func TestNXDomainForEmptyNonTerminalHidesNothing(t *testing.T) {
	simulateEach(t, map[string]zone.Hook{
		"NXDOMAIN": zone.Rewrite(func(m *dns.Msg) { m.Rcode = dns.RcodeNameError }),
		"REFUSED":  zone.Rcode(dns.RcodeRefused),
		"silence":  zone.Drop(),
	}, func(r *rig, fault zone.Hook) {
		r.hook("unsigned.example.", zone.For("ent.unsigned.example.", 0, fault), zone.For("b.ent.unsigned.example.", 0, fault))
		r.askA("b.ent.unsigned.example.")
		r.askA("a.b.ent.unsigned.example.").gives("192.0.2.3")
	})
}

func TestCaseSensitiveServerIsAskedInLowerCase(t *testing.T) {
	simulate(t, func(r *rig) {
		isMixed := func(q zone.Query) bool { return q.Msg.Question[0].Name != q.Name }
		r.hook("unsigned.example.", zone.When(isMixed, zone.Rcode(dns.RcodeSuccess)))
		r.askA("wWw.UnSigned.example.").gives(sampleAddr)
	})
}

func TestServersLearnNoMoreOfANameThanTheyNeed(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "a.b.ent.alg13.example."
		r.askA(name).gives("192.0.2.3")
		r.saw(&r.tree.Log, 1, name, 0)
		r.saw(&r.tree.ServerOf(".").Log, 0, "alg13.example.", 0)
	})
}

func TestLongNameTakesAtMostTenShortenedQuestions(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.DNSSEC = false
		name, _ := dns.ReverseAddr("2001:db8::1")
		r.tree.Add("arpa.", name+" PTR host.example.", unsigned)
		r.ask(name, dns.TypePTR).gives("host.example.")
		r.sawAtMost(&r.tree.Log, 10+1)
	})
}

func TestColdChainAcrossGluelessSignedZonesFitsTheBudget(t *testing.T) {
	simulate(t, func(r *rig) {
		const steps = 11
		for i := range steps + 1 {
			text := fmt.Sprintf("a.b CNAME a.b.zone%d.example.", i+1)
			if i == steps {
				text = "a.b A " + sampleAddr
			}
			r.tree.Add(fmt.Sprintf("host%d.test.", i), "", zone.Options{})
			r.tree.Add(fmt.Sprintf("zone%d.example.", i), text, zone.Options{}, r.tree.NewServer(fmt.Sprintf("a.dns.host%d.test.", i)))
		}
		r.askA("a.b.zone0.example.").gives(sampleAddr).secure(true)
	})
}

func TestParentAndChildDisagreeOnServers(t *testing.T) {
	simulate(t, func(r *rig) {
		parents, childs := r.tree.NewServer("old.unsigned.example."), r.tree.NewServer("new.unsigned.example.")
		childs.AddZone(r.tree.Add("split.example.", zone.Sample+"\n@ NS "+childs.Name, unsigned, parents))
		r.ask("split.example.", dns.TypeNS).gives(childs.Name)
		r.askA("www.split.example.").gives(sampleAddr)
		r.saw(&childs.Log, 0, "", 0)

		parents.SetHooks(zone.Drop())
		r.ask("www.split.example.", dns.TypeAAAA).gives("2001:db8::1")
	})
}

func TestRevokedDelegationEndsWithTheParentsTTL(t *testing.T) {
	simulate(t, func(r *rig) {
		const own = "ghost.example. 86400 NS ns.ghost.example.\nghost.example. 86400 NS ns2.ghost.example."
		r.tree.Add("ghost.example.", "* 1 A 192.0.2.1\n"+own, unsigned)
		r.tree.Add("deep.ghost.example.", "* 1 A 192.0.2.1", unsigned)
		r.tree.ZoneOf("ghost.example.").Replace("deep 86400 NS ns.deep")
		r.hook("ghost.example.", zone.For("www.ghost.example.", 0, saying("www.ghost.example. 1 A 192.0.2.1", own)))
		r.askA("www.ghost.example.")
		r.tree.ZoneOf("example.").Remove("ghost.example.")
		r.tree.ZoneOf("example.").Remove("ns.ghost.example.")

		for range 3 {
			time.Sleep(zone.DefaultTTL / 4 * time.Second)
			r.askA("www.ghost.example.").gives(sampleAddr)
			r.askA("www.deep.ghost.example.").gives(sampleAddr)
			r.ask("ghost.example.", dns.TypeNS)
		}
		time.Sleep(zone.DefaultTTL / 4 * time.Second)
		r.askA("www.deep.ghost.example.").denies(dns.RcodeNameError)
		r.askA("www.ghost.example.").denies(dns.RcodeNameError)
		r.ask("ghost.example.", dns.TypeNS).denies(dns.RcodeNameError)
	})
}

func TestFailureIsCachedBrieflyWithBackoff(t *testing.T) {
	simulate(t, func(r *rig) {
		server := r.tree.ServerOf("unsigned.example.")
		server.SetHooks(zone.Rcode(dns.RcodeServerFailure))
		var tried []int
		for second := range 24 {
			server.Log.Reset()
			r.askA("www.unsigned.example.").fails("SERVFAIL").notes(wire.EDENoReachableAuthority)
			if server.Log.Total() > 0 {
				tried = append(tried, second)
			}
			time.Sleep(time.Second)
		}
		if want := []int{0, 2, 6, 14, 22}; !slices.Equal(tried, want) {
			r.Errorf("the server was asked in the seconds %v, want %v", tried, want)
		}
		server.SetHooks()
		time.Sleep(6 * time.Second)
		r.askA("www.unsigned.example.").gives(sampleAddr)
	})
}

func TestSilenceEndsInAFailureWithinTenSeconds(t *testing.T) {
	simulateEach(t, map[string]string{"root": ".", "leaf": "alg13.example."}, func(r *rig, silent string) {
		r.hook(silent, zone.Drop())
		got := r.askA("a.b.ent.alg13.example.").fails("no server of " + silent).notes(wire.EDENoReachableAuthority)
		got.check(got.took < 10*time.Second, "a reply within 10 s")
	})
}

func TestSlowZoneLeavesRoomForOthers(t *testing.T) {
	simulateEach(t, map[string]string{
		"its server is slow":         "unsigned.example.",
		"its server is slow to find": "glueless.test.",
	}, func(r *rig, slow string) {
		r.cfg.MaxInflight = 20
		r.hook("unsigned.example.", zone.Delay(900*time.Millisecond))
		r.hook("alg13.example.", zone.Delay(100*time.Millisecond))
		oldest := r.send("www.alg13.example.", dns.TypeA)
		var last <-chan reply
		for i := range 100 {
			last = r.send(fmt.Sprintf("n%d.%s", i, slow), dns.TypeA)
			synctest.Wait()
		}
		(<-last).fails("queries waiting for the servers of " + slow + " reached, their share").after(0)
		(<-oldest).gives(sampleAddr)
	})
}

func TestOnlyAStalledResolutionMakesRoom(t *testing.T) {
	simulate(t, func(r *rig) {
		// Each name is answered at its third attempt, and waits less than a stall for each.
		r.cfg.MaxInflight, r.net.overdue = 3, 250*time.Millisecond
		r.askA("warm.wild.unsigned.example.")
		r.hook("unsigned.example.", zone.When(func(q zone.Query) bool { return r.tree.Log.Count(q.Name, 0) < 3 }, zone.Drop()))
		var replies []<-chan reply
		for i := range 3 {
			replies = append(replies, r.send(fmt.Sprintf("n%d.wild.unsigned.example.", i), dns.TypeA))
			time.Sleep(100 * time.Millisecond)
		}
		r.askA("www.alg13.example.").fails("max_inflight").after(0)
		time.Sleep(100 * time.Millisecond)
		r.askA("www.alg13.example.").gives(sampleAddr)
		(<-replies[0]).fails("max_inflight").after(400 * time.Millisecond)
		for _, later := range replies[1:] {
			(<-later).gives("192.0.2.2")
		}
		r.askA("n0.wild.unsigned.example.").gives("192.0.2.2")
	})
}

func TestRecordsThatWereNotAskedForAreNeverUsed(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.DNSSEC = false
		r.tree.Add("evil.example.", "www CNAME www.unsigned.example.\nother A 192.0.2.1", unsigned)
		lies := zone.Parse(".", `
			www.unsigned.example. A  203.0.113.6
			ns.unsigned.example.  A  203.0.113.6
			other.evil.example.   A  203.0.113.6
			unsigned.example.     NS ns.evil.example.
			example.              NS ns.evil.example.`)
		r.hook("evil.example.", zone.For("www.evil.example.", 0, zone.Rewrite(func(m *dns.Msg) {
			m.Answer, m.Ns, m.Extra = append(m.Answer, lies...), lies, slices.Concat(lies, m.Extra)
		})))
		for _, name := range []string{"www.evil.example.", "www.unsigned.example.", "other.evil.example.", "www.alg13.example."} {
			r.askA(name).gives(sampleAddr)
		}
		r.saw(&r.tree.ServerOf("evil.example.").Log, 2, "", 0)
	})
}

func TestGlueNeverAnswersAClient(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("unsigned.example.").Replace("ns A 192.0.2.53")
		r.askA("www.unsigned.example.").gives(sampleAddr)
		r.askA("ns.unsigned.example.").gives("192.0.2.53")
	})
}

func TestAddressFetchedForOurselvesIsValidatedForAClient(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.Add("hosted.example.", zone.Sample, unsigned, r.tree.NewServer("host.bogus.example."))
		r.askA("www.hosted.example.").gives(sampleAddr)
		r.askA("host.bogus.example.").fails("does not match")
	})
}

func TestDelegationToSpecialAddressesIsNotFollowed(t *testing.T) {
	for addr := range strings.FieldsSeq("127.0.0.1 0.0.0.0 224.0.0.1 255.255.255.255 169.254.1.1 ::1 :: ff02::1 fe80::1") {
		simulate(t, func(r *rig) {
			server := r.tree.NewServer("ns.trap.example.", netip.MustParseAddr(addr))
			r.tree.Add("trap.example.", zone.Sample, unsigned, server)
			r.askA("www.trap.example.").fails("may be asked")
			r.saw(&server.Log, 0, "", 0)
		})
	}
}

func TestOneOddRecordDoesNotLoseTheAnswer(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("unsigned.example.", zone.Rewrite(func(m *dns.Msg) {
			odd := func(rrtype, class uint16) dns.RR {
				return &dns.RFC3597{Hdr: dns.RR_Header{Name: m.Question[0].Name, Rrtype: rrtype, Class: class, Ttl: 60}, Rdata: "c0ffee"}
			}
			m.Answer = append(m.Answer, odd(dns.TypeA, dns.ClassINET), odd(dns.TypeA, dns.ClassCHAOS), odd(65280, dns.ClassINET))
			m.Ns = append(m.Ns, odd(dns.TypeSOA, dns.ClassINET), odd(dns.TypeRRSIG, dns.ClassINET))
		}))
		got := r.askA("www.unsigned.example.", testenv.DO).gives(sampleAddr)
		got.check(len(got.Answer) == 1 && len(got.Ns) == 0, "one record")
	})
}

func TestRootHintsArePrimedAndPrimedAgain(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.RootServers = nil
		root := r.tree.ZoneOf(".")
		hinted := r.tree.NewServer("b.root-servers.net.", netip.MustParseAddr("170.247.170.2")) // the lowest hint
		hinted.AddZone(root)
		for range 2 {
			hinted.Log.Reset()
			r.askA("www.alg13.example.").gives(sampleAddr)
			synctest.Wait()
			r.askA("www.unsigned.test.").gives(sampleAddr)
			r.saw(&hinted.Log, 1, ".", dns.TypeNS)
			r.saw(&hinted.Log, 0, "test.", 0)
			time.Sleep(zone.DefaultTTL * time.Second)
		}
	})
}
