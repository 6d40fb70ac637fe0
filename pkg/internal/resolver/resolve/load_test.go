package resolve_test

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const victim = "unsigned.example."

// flood asks new names in the victim at a rate, and counts those that are refused at once.
func (r *rig) flood(perSecond int, span time.Duration) (refused int) {
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(time.Second / time.Duration(perSecond)) {
		select {
		case got := <-r.send(fmt.Sprintf("n%d.wild.%s", time.Now().UnixNano(), victim), dns.TypeA):
			if got.Rcode == dns.RcodeServerFailure {
				got.fails(victim)
				refused++
			}
		default:
		}
	}
	return refused
}

func (r *rig) wantLimited(reason zonelimit.Reason) {
	r.Helper()
	if got := r.front().Inflight.Limits.Limited(); len(got) != 1 || got[0].Zone != wire.MustName(victim) || got[0].Reason != reason {
		r.Errorf("the limited zones are %+v, want %s as %s", got, victim, reason)
	}
}

func TestZoneThatTurnsBadIsSparedUntilItRecovers(t *testing.T) {
	type faultCase struct {
		fault   zone.Hook
		overdue time.Duration
	}
	simulateEach(t, map[string]faultCase{
		"slow":   {zone.Delay(2 * time.Second), 3 * time.Second},
		"silent": {zone.Drop(), 300 * time.Millisecond},
	}, func(r *rig, c faultCase) {
		r.net.overdue = c.overdue
		r.askA("cached.wild." + victim)
		r.hook(victim, c.fault)
		r.flood(300, 3*time.Second)
		r.tree.Log.Reset()
		r.flood(300, 5*time.Second)
		r.sawAtMost(&r.tree.Log, 5*300/5) // without the limit, each name would cost several
		r.wantLimited(zonelimit.Slow)
		r.askA("cached.wild." + victim).gives("192.0.2.2")
		r.askSample("alg13.example.", true)

		r.hook(victim, zone.Delay(200*time.Millisecond))
		r.flood(300, 4*time.Second)
		if refused := r.flood(300, 11*time.Second); refused > 0 || r.front().Inflight.Limits.Limited() != nil {
			r.Errorf("%d names are refused after the recovery", refused)
		}
	})
}

func TestZoneIsNotSlowedWithoutCause(t *testing.T) {
	simulateEach(t, map[string]func(*rig){
		"it is far, and takes most of the room": func(r *rig) {
			r.cfg.MaxInflight = 400
			r.hook(victim, zone.Delay(600*time.Millisecond))
		},
		"it loses a query in twenty": func(r *rig) {
			var queries atomic.Int64
			r.hook(victim, zone.Delay(200*time.Millisecond), zone.When(func(zone.Query) bool { return queries.Add(1)%20 == 0 }, zone.Drop()))
		},
		"it is slow, but adaptive is off": func(r *rig) {
			r.cfg.UpstreamLimit.Adaptive, r.net.overdue = false, 5*time.Second
			r.hook(victim, zone.Delay(2*time.Second))
		},
	}, func(r *rig, prepare func(*rig)) {
		prepare(r)
		r.askA("warm.wild." + victim)
		if refused := r.flood(500, 4*time.Second); refused > 0 {
			r.Errorf("%d names were refused", refused)
		}
	})
}

func TestRateOfAZone(t *testing.T) {
	listed := func(rate int) map[string]int { return map[string]int{victim: rate} }
	type rateCase struct {
		perZone  int
		zones    map[string]int
		forwards bool
		want     int
	}
	simulateEach(t, map[string]rateCase{
		"per_zone":                     {perZone: 20, want: 20},
		"listed":                       {perZone: 20, zones: listed(50), want: 50},
		"exempt":                       {perZone: 20, zones: listed(0), want: 200},
		"per_zone through a forwarder": {perZone: 20, forwards: true, want: 20},
		"listed, through a forwarder":  {zones: listed(50), forwards: true, want: 50},
	}, func(r *rig, c rateCase) {
		if r.cfg.UpstreamLimit.PerZone, r.cfg.UpstreamLimit.Zones = c.perZone, c.zones; c.forwards {
			r.forwardAll(false, false)
		}
		r.askA("warm.wild." + victim)
		time.Sleep(time.Second)
		r.tree.Log.Reset()
		r.flood(200, 3*time.Second)
		synctest.Wait()
		if r.saw(&r.tree.Log, 3*c.want, "", 0); c.want < 200 {
			r.wantLimited(zonelimit.Rate)
		}
	})
}

func TestRootAndTopLevelDomainsHaveNoRatePerZone(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.UpstreamLimit.PerZone, r.cfg.AggressiveNSEC = 2, false
		for i := range 20 {
			r.askA(fmt.Sprintf("missing%d.example.", i)).denies(dns.RcodeNameError)
			r.askA(fmt.Sprintf("missing%d.", i)).denies(dns.RcodeNameError)
		}
	})
}

func TestRefreshGoesBeforeNewNames(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.UpstreamLimit.PerZone = 10
		r.expireBrief()
		if r.flood(1000, 100*time.Millisecond) == 0 {
			r.Error("the zone is not at its limit")
		}
		r.askA(brief).gives(newAddr)
	})
}

func TestBusyZoneMakesNoKeyBogus(t *testing.T) {
	simulate(t, func(r *rig) {
		const signed = "alg13.example."
		r.cfg.UpstreamLimit.Zones = map[string]int{signed: 1}
		r.hook(signed, zone.Delay(10*time.Millisecond), zone.For("", dns.TypeDNSKEY, zone.First(1, zone.Rcode(dns.RcodeRefused))))
		got := r.askA("www." + signed).fails("upstream_limit")
		if got.notes(wire.EDENoReachableAuthority); r.front().Stats().Bogus != 0 {
			r.Error("it counts as bogus")
		}
		time.Sleep(1900 * time.Millisecond) // less than any failure is remembered
		r.cfg.UpstreamLimit.Zones = nil
		r.reload()
		r.askA("www." + signed).gives(sampleAddr).secure(true)
		r.askA("www.bogus.example.").notes(wire.EDEBogus)
		if bogus := r.front().Stats().Bogus; bogus != 1 {
			r.Errorf("%d answers count as bogus, want 1", bogus)
		}
	})
}
