package resolve_test

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestNamesBelowOneCutShareTheirMinimisedQuery(t *testing.T) {
	simulate(t, func(r *rig) {
		r.askA("www.alg13.example.")
		r.hook("example.", zone.Delay(50*time.Millisecond))
		var pending []<-chan reply
		for i := range 50 {
			pending = append(pending, r.send(fmt.Sprintf("n%d.wild.unsigned.example.", i), dns.TypeA))
		}
		for _, replies := range pending {
			(<-replies).gives("192.0.2.2")
		}
		// One for each of the server's addresses.
		if sent := r.tree.Log.Count("unsigned.example.", dns.TypeA); sent > 2 {
			r.Errorf("%d identical queries were in flight", sent)
		}
	})
}

func TestOneSlowNameDoesNotCrowdOutOthers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("alg13.example.", zone.Drop())
		r.askA("www.unsigned.example.")
		packet := wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.MustName("www.alg13.example."), wire.TypeA), 0)
		for range 70_000 {
			r.front().Resolve(packet, tcpClient, func([]byte) {})
		}
		r.askA("www.alg8.example.").gives(sampleAddr)
	})
}

func TestCachedWildcardAnswersOtherNames(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("alg13.example.").Add("own.wild A 192.0.2.9")
		r.askA("a.wild.alg13.example.").gives("192.0.2.2")
		r.askA("b.wild.alg13.example.").gives("192.0.2.2").secure(true).notes(wire.EDESynthesized)
		r.saw(&r.tree.Log, 0, "b.wild.alg13.example.", dns.TypeA)
		r.askA("own.wild.alg13.example.").gives("192.0.2.9")
	})
}

func TestParentsGlueServesWhenTheChildsAddressFails(t *testing.T) {
	simulate(t, func(r *rig) {
		server := r.tree.ServerOf("unsigned.example.")
		r.tree.Add("hosted.test.", "www A "+sampleAddr, unsigned, server)
		r.tree.ZoneOf("unsigned.example.").Replace("ns A 198.18.99.99\nns AAAA 2001:db8:99::99")
		r.askA("www.hosted.test.").gives(sampleAddr)
	})
}

func TestDenialWithoutSOAIsKeptOnlyBriefly(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "missing.unsigned.example."
		r.cfg.Cache.MinTTL, r.cfg.Cache.StaleMax = 30*time.Second, 0
		r.hook("unsigned.example.", zone.Strip(dns.TypeSOA))
		for _, step := range []struct{ wait, queries int }{{0, 1}, {4, 1}, {2, 2}} {
			time.Sleep(time.Duration(step.wait) * time.Second)
			reply := r.askA(name)
			reply.check(reply.Rcode == dns.RcodeNameError, "NXDOMAIN")
			r.saw(&r.tree.Log, step.queries, name, dns.TypeA)
		}
	})
}

func TestAliasToADottedNameIsNoWayRoundRebindProtection(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.RebindProtection, r.cfg.SpecialZones = true, true
		r.tree.ZoneOf("unsigned.example.").Add("dotted CNAME 192.168.1.1.\nself CNAME localhost.")
		for _, name := range []string{"dotted", "self"} {
			if reply := r.askA(name + ".unsigned.example.").notes(wire.EDEBlocked); len(reply.Answer) != 1 {
				r.Errorf("got %v", reply.Answer)
			}
		}
		r.askA("192.168.1.1.").gives("192.168.1.1")
	})
}

func TestDNS64OutlastsSilenceAboutAAAA(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.DNS64.Prefix = netip.MustParsePrefix("2001:db8:64::/96")
		r.forwardRule("*.", false, func(ctx context.Context, q wire.Question) (*dns.Msg, error) {
			if q.Type == wire.TypeAAAA {
				<-ctx.Done()
				return nil, wire.Errorf(wire.EDENoReachableAuthority, "no reply")
			}
			return r.tree.ZoneOf("unsigned.example.").Answer(q.Name.String(), uint16(q.Type), false), nil
		})
		r.ask("www.unsigned.example.", dns.TypeAAAA).gives("2001:db8:64::c000:201")
	})
}

func TestReferralOfARuleDoesNotSteerOtherNames(t *testing.T) {
	simulate(t, func(r *rig) {
		private := r.tree.NewServer("ns.private.test.")
		private.AddZone(zone.New("example.", "*.corp A 10.0.0.1\nwww.unsigned A 10.6.6.6", unsigned))
		r.cfg.DNSSEC = false
		r.forwardRule("*.corp.example.", true, func(_ context.Context, q wire.Question) (*dns.Msg, error) {
			referral := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion(q.Name.String(), uint16(q.Type)))
			referral.Ns = zone.Parse(".", "example. NS ns.private.test.")
			referral.Extra = zone.Parse(".", "ns.private.test. A "+private.Addrs[0].String())
			return referral, nil
		})
		r.askA("host.corp.example.").gives("10.0.0.1")
		r.askA("www.unsigned.example.", testenv.CD).gives(sampleAddr)
	})
}

func TestMinimisedQueryOutlastsTheQueryThatBeganIt(t *testing.T) {
	simulate(t, func(r *rig) {
		const shared, alias = "wild.unsigned.example.", "late.unsigned.test."
		r.net.overdue = resolve.Timeout
		r.tree.ZoneOf(alias).Add("late CNAME a." + shared)
		r.askA("www.unsigned.example.")
		r.hook(shared, zone.For(shared, 0, zone.Delay(900*time.Millisecond)))
		r.hook(alias, zone.For(alias, 0, zone.Delay(resolve.Timeout-100*time.Millisecond)))
		first := r.send(alias, dns.TypeA)
		time.Sleep(resolve.Timeout - 100*time.Millisecond)
		synctest.Wait()
		r.saw(&r.tree.Log, 1, shared, 0)
		r.askA("b." + shared).gives("192.0.2.2").after(900 * time.Millisecond)
		(<-first).fails("in time").after(resolve.Timeout)
		r.saw(&r.tree.Log, 1, shared, 0)
	})
}

func TestPanicOverOneReplyLeavesNoOtherClientWaiting(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "www.unsigned.example."
		r.askA("www.alg13.example.")
		r.hook(name, zone.Delay(100*time.Millisecond))
		r.front().Resolve(wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.MustName(name), wire.TypeA), 0), tcpClient, func([]byte) { panic("in respond") })
		if r.askA(name).gives(sampleAddr); r.front().Panics.Load() != 1 {
			r.Errorf("%d panics were counted", r.front().Panics.Load())
		}
	})
}

func TestCloseEndsWhatIsUnderWay(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("unsigned.example.", zone.Drop())
		pending := r.send("www.glueless.test.", dns.TypeA)
		synctest.Wait()
		r.front().Close()
		(<-pending).fails("shutting down").after(0)
		r.askA("www.alg13.example.").fails("shutting down")
	})
}
