package resolve_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	brief    = "brief.unsigned.example."
	briefTTL = 10 * time.Second
	newAddr  = "192.0.2.99"
)

// expireBrief caches a record, changes it upstream, and waits for its end.
func (r *rig) expireBrief(hooks ...zone.Hook) {
	z := r.tree.ZoneOf(brief)
	z.Add("brief 10 A " + sampleAddr)
	r.askA(brief).gives(sampleAddr)
	z.Replace("brief 10 A " + newAddr)
	r.hook(brief, hooks...)
	r.tree.Log.Reset()
	time.Sleep(briefTTL)
}

func TestStaleMaxBoundsTheAgeOfAnAnswer(t *testing.T) {
	type staleCase struct {
		max, age time.Duration
		serves   bool
	}
	simulateEach(t, map[string]staleCase{
		"never":          {0, 0, false},
		"just within":    {time.Minute, 59 * time.Second, true},
		"just past":      {time.Minute, time.Minute, false},
		"without limits": {-time.Second, 400 * 24 * time.Hour, true},
	}, func(r *rig, c staleCase) {
		r.cfg.Cache.StaleMax = c.max
		r.expireBrief(zone.Rcode(dns.RcodeRefused))
		time.Sleep(c.age)
		if got := r.askA(brief); c.serves {
			got.gives(sampleAddr).notes(wire.EDEStaleAnswer).lasts(30)
		} else {
			got.fails("REFUSED")
		}
	})
}

func TestQuickRefreshIsWaitedFor(t *testing.T) {
	simulate(t, func(r *rig) {
		r.expireBrief(zone.Delay(500 * time.Millisecond))
		r.askA(brief).gives(newAddr).after(500 * time.Millisecond)
	})
}

func TestOnlyTheFirstAskerWaitsForARefresh(t *testing.T) {
	simulateEach(t, map[string]time.Duration{"at once": 0, "after a while": 300 * time.Millisecond}, func(r *rig, wait time.Duration) {
		r.cfg.Cache.StaleAfter = wait
		r.expireBrief(zone.Delay(900 * time.Millisecond))
		first, second := r.send(brief, dns.TypeA), r.send(brief, dns.TypeA)
		(<-second).gives(sampleAddr).notes(wire.EDEStaleAnswer).after(0)
		r.askA(brief).gives(sampleAddr).after(0)
		(<-first).gives(sampleAddr).notes(wire.EDEStaleAnswer).after(wait)

		time.Sleep(time.Second)
		r.askA(brief).gives(newAddr).after(0)
		r.saw(&r.tree.Log, 1, "", 0)
	})
}

func TestStaleAnswerEndsWhenTheZoneIsBack(t *testing.T) {
	simulate(t, func(r *rig) {
		r.expireBrief(zone.Drop())
		r.askA(brief).gives(sampleAddr).after(r.cfg.Cache.StaleAfter)
		time.Sleep(resolve.Timeout)
		r.hook(brief)
		time.Sleep(2 * time.Second)
		r.askA(brief).gives(newAddr)
	})
}

func TestDeletedNameIsNotRevivedAsStale(t *testing.T) {
	simulate(t, func(r *rig) {
		r.expireBrief()
		r.tree.ZoneOf(brief).Remove(brief)
		r.askA(brief).denies(dns.RcodeNameError)
		r.hook(brief, zone.Rcode(dns.RcodeRefused))
		time.Sleep(time.Hour)
		r.askA(brief).denies(dns.RcodeNameError).notes(wire.EDEStaleNXDomain)
	})
}

func TestStaleAnswerLosesADWithItsSignature(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.Add("short.example.", zone.Sample, zone.Options{Inception: time.Now(), Expiration: time.Now().Add(time.Hour)})
		r.askA("www.short.example.").secure(true)
		r.hook("short.example.", zone.Rcode(dns.RcodeRefused))
		time.Sleep(30 * time.Minute)
		r.askA("www.short.example.").gives(sampleAddr).secure(true)
		time.Sleep(time.Hour)
		r.askA("www.short.example.").gives(sampleAddr).secure(false)
	})
}

func TestOnlyTheExpiredStepIsFetched(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("alg13.example.").Add("start CNAME " + brief)
		r.tree.ZoneOf(brief).Add("brief 10 CNAME www.nsec3.example.")
		r.askA("start.alg13.example.").gives(sampleAddr)
		time.Sleep(briefTTL)
		r.tree.Log.Reset()
		r.askA("start.alg13.example.").gives(sampleAddr).lasts(zone.DefaultTTL - 10)
		r.saw(&r.tree.Log, 1, brief, dns.TypeA)
		r.sawAtMost(&r.tree.Log, 1)
	})
}

func TestTTLsAreBoundedAndCountDown(t *testing.T) {
	type ttlCase struct {
		name string
		want uint32
	}
	simulateEach(t, map[string]ttlCase{
		"raised to min_ttl":                {"low.unsigned.example.", 30},
		"lowered to max_ttl":               {"high.unsigned.example.", 200},
		"above 2^31-1 counts as 0":         {"negative.unsigned.example.", 30},
		"lowered to max_negative_ttl":      {"missing.unsigned.example.", 40},
		"the floor ends with a signature":  {"low.short.example.", 20},
		"a long TTL ends with a signature": {"www.short.example.", 20},
	}, func(r *rig, c ttlCase) {
		r.cfg.Cache.MinTTL, r.cfg.Cache.MaxTTL, r.cfg.Cache.MaxNegativeTTL = 30*time.Second, 200*time.Second, 40*time.Second
		r.cfg.Cache.Prefetch = false
		r.tree.ZoneOf("unsigned.example.").Add("low 1 A 192.0.2.1\nhigh 999999 A 192.0.2.1\nnegative 2147483648 A 192.0.2.1")
		r.tree.Add("short.example.", "low 1 A 192.0.2.1\nwww A 192.0.2.1", zone.Options{Inception: time.Now(), Expiration: time.Now().Add(20 * time.Second)})
		r.askA(c.name).lasts(c.want)
		time.Sleep(time.Duration(c.want-1) * time.Second)
		r.askA(c.name).lasts(1)
		r.saw(&r.tree.Log, 1, c.name, 0)
		time.Sleep(time.Second)
		r.askA(c.name)
		r.saw(&r.tree.Log, 2, c.name, 0)
	})
}

func TestZeroTTLIsForOneUse(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf(brief).Add("brief 0 A " + sampleAddr)
		r.askA(brief).gives(sampleAddr).lasts(0)
		r.hook(brief, zone.Rcode(dns.RcodeRefused))
		r.askA(brief).fails("REFUSED")
	})
}

func TestPrefetchKeepsAHotNameCached(t *testing.T) {
	simulateEach(t, map[string]string{
		"an address": "hot.alg13.example.",
		"a chain":    "to-hot.alg13.example.",
		"a denial":   "missing.alg13.example.",
	}, func(r *rig, name string) {
		const ttl, minutes = 20, 12 // so that the keys and the delegation expire too
		r.cfg.Cache.MaxNegativeTTL = ttl * time.Second
		r.tree.ZoneOf(name).Add("hot 20 A 192.0.2.1\nto-hot 45 CNAME hot")
		r.hook(name, zone.Delay(50*time.Millisecond))
		want := r.askA(name).Rcode
		for range minutes * 60 * 2 {
			time.Sleep(500 * time.Millisecond)
			if got := r.askA(name).secure(true).after(0); got.Rcode != want || r.Failed() {
				r.Fatalf("got %v", got.Msg)
			}
		}
		r.sawAtMost(&r.tree.ServerOf(name).Log, 2*minutes*60/ttl)
	})
}

func TestKernelsCallForARefreshMayComeEarly(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf(brief).Add("brief 5 A " + sampleAddr)
		r.askA(brief).lasts(5)
		time.Sleep(4*time.Second - 40*time.Millisecond)
		r.front().Prefetch(wire.NewKey(wire.MustName(brief), wire.TypeA, 0))
		time.Sleep(time.Second)
		r.saw(&r.tree.Log, 2, brief, 0)
		r.askA(brief).lasts(5)
	})
}

func TestIdleNameIsNotPrefetched(t *testing.T) {
	simulate(t, func(r *rig) {
		r.expireBrief()
		time.Sleep(time.Hour)
		r.sawAtMost(&r.tree.Log, 0)
	})
}

func TestThousandClientsCauseOneResolution(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.EachServer(func(s *zone.Server) { s.SetHooks(zone.Delay(50 * time.Millisecond)) })
		var replies []<-chan reply
		for i := range 1000 {
			replies = append(replies, r.send("www.alg13.example.", dns.TypeA, everyKey[i%len(everyKey)]...))
			synctest.Wait()
		}
		for _, got := range replies {
			(<-got).gives(sampleAddr)
		}
		for _, q := range r.tree.Log.Queries() {
			r.saw(&r.tree.Log, 1, q.Name, q.Type)
		}
	})
}

func TestTTLRunsWhileAnEarlierStepIsValidated(t *testing.T) {
	simulate(t, func(r *rig) {
		const alias = "alias.alg13.example."
		r.hook(alias, zone.For("", dns.TypeDNSKEY, zone.Delay(3*time.Second)))
		r.net.overdue = 5 * time.Second
		r.askA(alias).gives(sampleAddr).after(3 * time.Second)
		r.askA("www.alg13.example.").after(0).lasts(zone.DefaultTTL - 3)
	})
}

func TestStaleStepIsMarkedWhereverItIsInTheChain(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("alg13.example.").Add("*.to-brief CNAME " + brief)
		r.expireBrief(zone.Rcode(dns.RcodeRefused))
		r.askA("a.to-brief.alg13.example.").gives(sampleAddr).notes(wire.EDEStaleAnswer)
		r.askA("b.to-brief.alg13.example.").gives(sampleAddr).notes(wire.EDEStaleAnswer) // its first step is synthesised
	})
}

func TestTargetOfAStaleAliasIsRefreshedInTheSameWait(t *testing.T) {
	simulate(t, func(r *rig) {
		const alias = "to-brief.unsigned.test."
		r.tree.ZoneOf(alias).Add("to-brief 10 CNAME " + brief)
		r.tree.ZoneOf(brief).Add("brief 10 A " + sampleAddr)
		r.askA(alias).gives(sampleAddr)
		r.tree.ZoneOf(brief).Replace("brief 10 A " + newAddr)
		r.hook(alias, zone.Drop())
		r.hook(brief, zone.Delay(800*time.Millisecond))
		time.Sleep(briefTTL)
		r.askA(alias).gives(newAddr).notes(wire.EDEStaleAnswer).after(r.cfg.Cache.StaleAfter)
	})
}

func TestExpiredChainOfOneZoneTakesOneQuery(t *testing.T) {
	simulate(t, func(r *rig) {
		const alias = "to-brief.unsigned.example."
		r.tree.ZoneOf(alias).Add("to-brief 10 CNAME brief\nbrief 10 A " + sampleAddr)
		r.hook(alias, zone.Delay(100*time.Millisecond))
		r.askA(alias)
		time.Sleep(briefTTL)
		r.tree.Log.Reset()
		r.askA(alias).gives(sampleAddr)
		r.saw(&r.tree.Log, 1, "", 0)
	})
}

func TestOnlyAProvenNXDomainSpeaksForOtherTypes(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "www.unsigned.example."
		r.hook(name, zone.For(name, dns.TypeAAAA, zone.Rewrite(func(m *dns.Msg) {
			*m = *r.tree.ZoneOf(name).Answer("missing.unsigned.example.", dns.TypeAAAA, false).SetRcode(m, dns.RcodeNameError)
		})))
		r.ask(name, dns.TypeAAAA).denies(dns.RcodeNameError)
		r.askA(name).gives(sampleAddr)
		r.ask(name, dns.TypeAAAA, testenv.DO).denies(dns.RcodeNameError)
		r.saw(&r.tree.Log, 1, name, dns.TypeAAAA)

		const missing = "missing.alg13.example."
		r.cfg.AggressiveNSEC = false
		r.reload()
		r.ask(missing, dns.TypeAAAA).denies(dns.RcodeNameError)
		r.askA(missing).denies(dns.RcodeNameError).secure(true)
		r.saw(&r.tree.Log, 1, missing, 0)
	})
}

func TestNXDomainThatAnEarlierReleaseFiledForAllTypesHidesNothing(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "www.unsigned.example."
		denial := wire.AnswerStep{Rcode: wire.NXDomain, Status: wire.Insecure, StoredAt: wire.Now(), Expires: wire.Now() + 300}
		r.engine().Cache.PutStep(r.engine().Cache.Epoch(), cache.Data, wire.MustName(name), cache.AnyType, &denial, cache.Authoritative)
		r.askA(name).gives(sampleAddr)
	})
}

func TestDeletedAliasIsNotRevivedForAnotherType(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf(brief).Add("brief 10 CNAME www.unsigned.test.")
		r.askA(brief).gives(sampleAddr)
		time.Sleep(time.Minute)
		r.tree.ZoneOf(brief).Remove(brief)
		r.askA(brief).denies(dns.RcodeNameError)
		r.hook(brief, zone.Rcode(dns.RcodeRefused))
		r.ask(brief, dns.TypeAAAA).fails("REFUSED")
	})
}

func TestStepThatExpiresWhileTheNextIsFetchedStillServes(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.Cache.StaleMax, r.cfg.Cache.Prefetch = 0, false
		r.tree.ZoneOf(brief).Add("brief 10 CNAME www.unsigned.test.")
		r.askA(brief).gives(sampleAddr)
		time.Sleep(briefTTL - 100*time.Millisecond)
		r.hook(brief, zone.Rcode(dns.RcodeRefused))
		r.hook("unsigned.test.", zone.Delay(200*time.Millisecond))
		r.ask(brief, dns.TypeAAAA).gives("2001:db8::1").lasts(0)
	})
}

func TestDelegationsInUseAreRenewedAheadAndApart(t *testing.T) {
	simulate(t, func(r *rig) {
		const children, slow = 20, 300 * time.Millisecond
		r.cfg.DNSSEC = false
		for i := range children {
			r.tree.Add(fmt.Sprintf("child%d.example.", i), "* A "+sampleAddr, unsigned)
			r.askA(fmt.Sprintf("www.child%d.example.", i))
		}
		renewals := map[int64]int{}
		r.hook(".", zone.Delay(slow))
		r.hook("example.", zone.Delay(slow))
		for second := range 2 * zone.DefaultTTL {
			time.Sleep(time.Second)
			r.tree.ServerOf("example.").Log.Reset()
			for i := range children {
				if r.askA(fmt.Sprintf("n%d.child%d.example.", second, i)).gives(sampleAddr).after(0); r.Failed() {
					return
				}
			}
			time.Sleep(2 * slow)
			renewals[time.Now().Unix()] = r.tree.ServerOf("example.").Log.Total()
		}
		total := 0
		for second, count := range renewals {
			if total += count; count > children/2 {
				r.Errorf("%d delegations were renewed in second %d", count, second)
			}
		}
		if total < 2*children || total > 5*children {
			r.Errorf("the parent got %d queries", total)
		}
	})
}

func TestRenewalKeepsNoZoneBelowARevokedOneAlive(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.Add("ghost.example.", "", unsigned)
		r.tree.Add("deep.ghost.example.", "* 1 A "+sampleAddr, unsigned)
		r.tree.ZoneOf("ghost.example.").Replace("deep 86400 NS ns.deep")
		r.cfg.Cache.StaleMax = 0
		r.askA("www.deep.ghost.example.")
		r.tree.ZoneOf("example.").Remove("ghost.example.")
		r.tree.ZoneOf("example.").Remove("ns.ghost.example.")
		r.tree.Log.Reset()
		for range zone.DefaultTTL - 1 {
			time.Sleep(time.Second)
			r.askA("www.deep.ghost.example.").gives(sampleAddr)
		}
		r.sawAtMost(&r.tree.ServerOf("example.").Log, 25) // two for each try, and the tries back off
		time.Sleep(time.Second)
		r.askA("www.deep.ghost.example.").denies(dns.RcodeNameError)
	})
}
