package resolve_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/fake"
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
			r.front.Resolve(packet, tcpClient, func([]byte) {})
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
		r.resolver.TTL.Min, r.resolver.Stale.Max = 30, 0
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
		r.router.RebindProtection, r.router.SpecialZones = true, true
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
		r.router.DNS64 = netip.MustParsePrefix("2001:db8:64::/96")
		r.resolver.Upstreams = r.forwardingTo("*", false, func(ctx context.Context, q wire.Question) (*dns.Msg, error) {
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
		r.resolver.Validator = nil
		r.resolver.NSECCache = nil
		r.resolver.Upstreams = r.forwardingTo("corp.example.", true, func(_ context.Context, q wire.Question) (*dns.Msg, error) {
			referral := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion(q.Name.String(), uint16(q.Type)))
			referral.Ns = zone.Parse(".", "example. NS ns.private.test.")
			referral.Extra = zone.Parse(".", "ns.private.test. A "+private.Addrs[0].String())
			return referral, nil
		})
		r.askA("host.corp.example.").gives("10.0.0.1")
		r.askA("www.unsigned.example.", testenv.CD).gives(sampleAddr)
	})
}

type groupFunc func(context.Context, wire.Question) (*dns.Msg, error)

func (r *rig) newGroup(answer groupFunc) *forward.Group {
	exchange := func(ctx context.Context, q wire.Question) (*wire.Message, error) {
		reply, err := answer(ctx, q)
		if err != nil {
			return nil, err
		}
		packet, err := reply.Pack()
		if err != nil {
			return nil, err
		}
		return wire.ParseReply(packet)
	}
	group, err := forward.NewGroup(fake.Transport(func(x *upstream.Exchange) {
		fake.Run(x, func(ctx context.Context) (*wire.Message, error) { return exchange(ctx, x.Question) })
	}), forward.Options{Servers: []forward.Endpoint{{Host: "192.0.2.53"}}})
	testenv.Check(r, err)
	return group
}

// forwardingTo has one rule, for the names below a name or, with "*", for all.
func (r *rig) forwardingTo(below string, first bool, answer groupFunc) resolve.Upstreams {
	match := func(name wire.Name) bool { return below == "*" || name.Below(wire.MustName(below)) }
	return resolve.NewUpstreams([]resolve.Rule{{Match: match, Upstream: &resolve.Upstream{Label: "rule", Group: r.newGroup(answer), First: first}}}, nil)
}

func TestMinimisedQueryOutlastsTheQueryThatBeganIt(t *testing.T) {
	simulate(t, func(r *rig) {
		const probed = "wild.unsigned.example."
		r.askA("www.unsigned.example.")
		r.hook(probed, zone.For(probed, 0, zone.Delay(900*time.Millisecond)))
		q := wire.NewQuestion(wire.MustName("a."+probed), wire.TypeA)
		go func() {
			err := r.router.Resolver.Run(r.Context(), 0, func(task *resolve.Task) error {
				if time.Until(task.Deadline) > time.Second {
					task.Deadline = task.Now().Add(100 * time.Millisecond)
				}
				_, err := task.Lookup(q, r.resolver.Upstreams.For(q))
				return err
			})
			if err == nil {
				r.Error("the first query had time enough")
			}
		}()
		synctest.Wait()
		r.askA("b." + probed).gives("192.0.2.2").after(900 * time.Millisecond)
		r.saw(&r.tree.Log, 1, probed, 0)
	})
}

func TestPanicOverOneReplyLeavesNoOtherClientWaiting(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "www.unsigned.example."
		r.askA("www.alg13.example.")
		r.front.Panics.Log = slog.New(slog.DiscardHandler)
		r.hook(name, zone.Delay(100*time.Millisecond))
		r.front.Resolve(wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.MustName(name), wire.TypeA), 0), tcpClient, func([]byte) { panic("in respond") })
		if r.askA(name).gives(sampleAddr); r.front.Panics.Load() != 1 {
			r.Errorf("%d panics were counted", r.front.Panics.Load())
		}
	})
}

func TestCloseEndsWhatIsUnderWay(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("unsigned.example.", zone.Drop())
		pending := r.send("www.glueless.test.", dns.TypeA)
		synctest.Wait()
		r.front.Close()
		(<-pending).fails("shutting down").after(0)
		r.askA("www.alg13.example.").fails("shutting down")
	})
}
