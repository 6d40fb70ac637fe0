package resolve_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var newLabels atomic.Int64

// stream asks names at a rate in the background, with a new label for "#". The result waits for all replies.
func (r *rig) stream(pattern string, perSecond int, span time.Duration) (wait func() []reply) {
	sent := make(chan []<-chan reply, 1)
	go func() {
		var pending []<-chan reply
		for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(time.Second / time.Duration(perSecond)) {
			pending = append(pending, r.send(strings.ReplaceAll(pattern, "#", fmt.Sprint("n", newLabels.Add(1))), dns.TypeA))
		}
		sent <- pending
	}()
	return func() (replies []reply) {
		for _, pending := range <-sent {
			replies = append(replies, <-pending)
		}
		return replies
	}
}

func (r *rig) allResolve(wait func() []reply) {
	r.Helper()
	for _, got := range wait() {
		if got.check(got.Rcode == dns.RcodeSuccess, "an answer"); r.Failed() {
			return
		}
	}
}

// forwardTo has a forwarder answer for a zone, each name after its delay. A negative one means SERVFAIL.
func (r *rig) forwardTo(origin string, first bool, delay func(name string) time.Duration) (queries *atomic.Int64) {
	queries = new(atomic.Int64)
	group := r.newGroup(func(_ context.Context, q wire.Question) (*dns.Msg, error) {
		queries.Add(1)
		reply, wait := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion(q.Name.String(), uint16(q.Type))), delay(q.Name.String())
		if time.Sleep(wait.Abs()); wait < 0 {
			reply.Rcode = dns.RcodeServerFailure
		} else {
			reply.Answer = zone.Parse(".", q.Name.String()+" A 10.0.0.1")
		}
		return reply, nil
	})
	group.First = first
	r.cfg.ForwardZones = map[string]config.Group{origin: group}
	return queries
}

func always(delay time.Duration) func(string) time.Duration {
	return func(string) time.Duration { return delay }
}

func delayIf(part string, then, otherwise time.Duration) func(string) time.Duration {
	return func(name string) time.Duration {
		if strings.Contains(name, part) {
			return then
		}
		return otherwise
	}
}

func TestTroubleInOneZoneSparesAnother(t *testing.T) {
	const span = 6 * time.Second
	simulateEach(t, map[string]func(r *rig) (pattern string, perSecond int){
		"it answers all but the question for its keys": func(r *rig) (string, int) {
			r.cfg.MaxInflight = 200
			r.hook("alg13.example.", zone.For("", dns.TypeDNSKEY, zone.Drop()))
			return "#.alg13.example.", 500
		},
		"it keeps each name busy with timely replies": func(r *rig) (string, int) {
			r.cfg.MaxInflight = 400
			r.hook(victim, zone.Delay(380*time.Millisecond))
			return "a.b.c.d.e.f.g.h.i.#.wild." + victim, 300
		},
		"it uses up each name's time, and then points to the other": func(r *rig) (string, int) {
			r.hook(victim, zone.Delay(990*time.Millisecond), zone.Rewrite(func(m *dns.Msg) {
				if name := m.Question[0].Name; strings.HasPrefix(name, "z.") {
					m.Answer = zone.Parse(".", fmt.Sprintf("%s CNAME n%d.wild.unsigned.test.", name, newLabels.Add(1)))
				}
			}))
			return "z.b.c.d.e.f.g.h.#.wild." + victim, 400
		},
	}, func(r *rig, trouble func(*rig) (string, int)) {
		pattern, perSecond := trouble(r)
		r.askA("warm.wild." + victim)
		r.askA("warm.wild.unsigned.test.")
		r.hook("unsigned.test.", zone.Delay(250*time.Millisecond))
		defer r.stream(pattern, perSecond, span)()
		r.allResolve(r.stream("#.wild.unsigned.test.", 13, span+resolve.Timeout))
	})
}

func TestZoneOutlastsOneOfItsServers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.net.overdue = 300 * time.Millisecond
		doomed := r.tree.NewServer("a.two.example.")
		r.tree.Add("two.example.", zone.Sample, unsigned, doomed, r.tree.NewServer("b.two.example."))
		r.hook("two.example.", zone.Delay(100*time.Millisecond))
		r.askA("warm.wild.two.example.")
		wait := r.stream("#.wild.two.example.", 500, 4*time.Second)
		time.Sleep(time.Second)
		doomed.SetHooks(zone.Drop())
		r.allResolve(wait)
	})
}

func TestFewLostQueriesHoldUpNoBurst(t *testing.T) {
	simulate(t, func(r *rig) {
		r.askA("warm.wild." + victim)
		r.hook(victim, zone.Delay(50*time.Millisecond), zone.For("", dns.TypeHTTPS, zone.Drop()))
		for i := range 3 {
			r.send(fmt.Sprint("n", i, ".wild.", victim), dns.TypeHTTPS)
			time.Sleep(400 * time.Millisecond)
		}
		r.allResolve(r.stream("#.wild."+victim, 10_000, 10*time.Millisecond))
	})
}

func TestServerNamedInALimitedZoneIsFound(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.UpstreamLimit.PerZone = 20
		r.askA("warm.wild." + victim)
		defer r.stream("#.wild."+victim, 500, time.Second)()
		time.Sleep(500 * time.Millisecond)
		r.askA("www.glueless.test.").gives(sampleAddr)
	})
}

func TestMadeUpZonesDoNotMultiplyTheLoadOnAServer(t *testing.T) {
	simulate(t, func(r *rig) {
		r.askA("warm.wild.unsigned.test.")
		server := r.tree.ServerOf(victim)
		server.SetHooks(zone.Drop())
		r.hook("unsigned.test.", zone.Rewrite(func(m *dns.Msg) {
			name := m.Question[0].Name
			m.Rcode, m.Authoritative, m.Answer = dns.RcodeSuccess, false, nil
			m.Ns, m.Extra = zone.Parse(".", name+" NS ns."+name), zone.Parse(".", fmt.Sprint("ns.", name, " A ", server.Addrs[0]))
		}))
		defer r.stream("#.unsigned.test.", 300, 8*time.Second)()
		time.Sleep(3 * time.Second)
		server.Log.Reset()
		time.Sleep(5 * time.Second)
		r.sawAtMost(&server.Log, 300)
	})
}

func TestClientsOfDeadNamesLeaveRoomToShareOthers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.askA("www." + victim)
		r.hook(victim, zone.Drop())
		for n := range 17 {
			packet := wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.MustName(fmt.Sprint("n", n, ".", victim)), wire.TypeA), 0)
			for range 4100 {
				r.front().Resolve(packet, tcpClient, func([]byte) {})
			}
		}
		r.hook("alg8.example.", zone.Delay(20*time.Millisecond))
		first, second, other := r.send("www.alg8.example.", dns.TypeA), r.send("www.alg8.example.", dns.TypeA), r.send("www.alg8.example.", dns.TypeAAAA)
		(<-first).gives(sampleAddr)
		(<-second).gives(sampleAddr)
		(<-other).gives("2001:db8::1")
	})
}

func TestRefreshThatIsShedLeavesTheRestOfTheChain(t *testing.T) {
	simulate(t, func(r *rig) {
		const alias = "to-once." + victim
		r.cfg.MaxInflight = 2
		r.tree.ZoneOf(alias).Add("to-once 5 CNAME once.alg8.example.")
		r.tree.ZoneOf("alg8.example.").Add("once 0 A " + newAddr)
		r.askA(alias).gives(newAddr)
		r.askA("www.alg13.example.")
		time.Sleep(10 * time.Second)
		r.hook(alias, zone.Drop())
		r.hook("alg13.example.", zone.Delay(410*time.Millisecond))
		pending := r.send(alias, dns.TypeA)
		time.Sleep(10 * time.Millisecond)
		r.send("missing.alg13.example.", dns.TypeA)
		time.Sleep(400 * time.Millisecond)
		r.send("www.alg8.example.", dns.TypeA)
		(<-pending).gives(newAddr).notes(wire.EDEStaleAnswer)
	})
}

func TestTroubleBehindAForwarderSparesOtherNames(t *testing.T) {
	const near = 250 * time.Millisecond
	type forwardCase struct {
		bad, good string
		delay     time.Duration
		listed    map[string]int
	}
	simulateEach(t, map[string]forwardCase{
		"a slow domain":                      {"#.bad.example.", "#.good.example.", 2 * time.Second, nil},
		"the same, with their parent's rate": {"#.bad.example.", "#.good.example.", 2 * time.Second, map[string]int{"example.": 100_000}},
		"a broken part of the domain":        {"#.bad.good.example.", "#.good.example.", -1, nil},
	}, func(r *rig, c forwardCase) {
		r.cfg.UpstreamLimit.Zones = c.listed
		r.forwardTo(".", false, delayIf(".bad.", c.delay, near))
		r.askA("warm.good.example.")
		good := r.stream(c.good, 400, 5*time.Second)
		time.Sleep(2 * near)
		defer r.stream(c.bad, 500, 4*time.Second)()
		r.allResolve(good)
	})
}

func TestHostOfManyDomainsIsOneZoneBehindAForwarder(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.UpstreamLimit.PerZone = 20
		queries := r.forwardTo(".", false, always(0))
		if r.stream("#.github.io.", 200, time.Second)(); queries.Load() != 20 {
			r.Errorf("%d queries", queries.Load())
		}
		r.allResolve(r.stream("#.co.uk.", 200, time.Second))
	})
}

func TestForwardFirstFallsBackForAnOutageAndNotForARate(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.UpstreamLimit.PerZone = 10
		r.forwardTo("corp.example.", true, always(0))
		r.stream("#.corp.example.", 1000, 20*time.Millisecond)()
		r.askA("payroll.corp.example.").fails("upstream_limit")
		r.sawAtMost(&r.tree.Log, 0)
	})
	simulate(t, func(r *rig) {
		r.forwardTo(".", true, always(-2*time.Second))
		r.hook(victim, zone.Delay(50*time.Millisecond))
		r.askA("warm.wild." + victim)
		r.allResolve(r.stream("#.wild."+victim, 100, 8*time.Second))
	})
}
