package flood

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	// Victims answer promptly for promptFor. The daemon then has graceSeconds to spare them.
	promptFor    = time.Second
	graceSeconds = 3
	slowDelay    = 2 * time.Second
	// With boundedVictims zones, their servers may get victimBound queries a second in all.
	boundedVictims = 4
	victimBound    = 2000

	// The bystander is a client whose new names each take distantTrips round trips.
	bystanderRate = 20
	distantZone   = "distant.example."
	distantDelay  = 250 * time.Millisecond
	distantTrips  = 4

	busyZone = "busy.example."
	farDelay = 40 * time.Millisecond

	// A client must get leastResolved of its names, and a flood send leastSent of its rate.
	leastResolved = 0.95
	leastSent     = 0.9
)

var bystander = testenv.Clients4[2]

// A missLoad says where the new names of a flood go. With both victims and a
// busy zone, each side gets the flood's rate.
type missLoad struct {
	victims int
	failure zone.Hook // how their servers fail

	busy      bool // a healthy zone is flooded
	busyDelay time.Duration
}

// Misses lists the floods that also check what becomes of new names in healthy zones.
var Misses = func() (floods []Flood) {
	add := func(name string, rate int, load missLoad) {
		floods = append(floods, Flood{Name: fmt.Sprintf("%s-%dk", name, rate/1000), Rate: rate, send: sendMisses, pressure: sendRate, misses: &load})
	}
	failures := map[string]zone.Hook{"slow": zone.Delay(slowDelay), "silent": zone.Drop()}
	for _, kind := range []string{"slow", "silent"} {
		for _, victims := range []int{1, boundedVictims, 64} {
			for _, rate := range []int{5000, 15_000} {
				add(fmt.Sprint(kind, "-", victims), rate, missLoad{victims: victims, failure: failures[kind]})
			}
		}
	}
	add("busy-near", 15_000, missLoad{busy: true})
	add("busy-far", 15_000, missLoad{busy: true, busyDelay: farDelay})
	add("busy-near-silent-4", 5000, missLoad{busy: true, victims: boundedVictims, failure: failures["silent"]})
	add("busy-far-slow-64", 5000, missLoad{busy: true, busyDelay: farDelay, victims: 64, failure: failures["slow"]})
	return floods
}()

// A MissResult is what came of the new names of one of [Misses].
type MissResult struct {
	Rate            float64 // names a second that were sent to the victims or, with none, to the busy zone
	Bystander, Busy Counts
	// VictimQueries counts what the victims' servers got in each second since they began to fail.
	VictimQueries []int
}

// VictimPeak returns the most queries that the victims got in a second, once the daemon has had time to react.
func (r *MissResult) VictimPeak() int {
	if len(r.VictimQueries) <= graceSeconds {
		return 0
	}
	return slices.Max(r.VictimQueries[graceSeconds:])
}

// VictimBound returns what [MissResult.VictimPeak] may be, or 0 if the flood sets no bound.
func (f Flood) VictimBound() int {
	if f.misses != nil && f.misses.victims == boundedVictims {
		return victimBound
	}
	return 0
}

// checkMisses returns the criteria that r fails.
func (f Flood) checkMisses(r *MissResult) (err error) {
	fail := func(format string, args ...any) { err = errors.Join(err, fmt.Errorf(format, args...)) }
	if r.Rate < leastSent*float64(f.Rate) {
		fail("only %.0f of %d names a second were sent: the machine is too busy", r.Rate, f.Rate)
	}
	if wrong := r.Bystander.Wrong + r.Busy.Wrong; wrong > 0 {
		fail("%d replies to new names were wrong", wrong)
	}
	if r.Bystander.Share() < leastResolved {
		fail("%d of the bystander's %d new names resolved", r.Bystander.Resolved, r.Bystander.Asked)
	}
	if f.misses.busy && (r.Busy.Failed > 0 || r.Busy.Share() < leastResolved) {
		fail("of the busy zone's %d names, %d resolved and %d got SERVFAIL (%s)", r.Busy.Asked, r.Busy.Resolved, r.Busy.Failed, r.Busy.Cause)
	}
	if bound := f.VictimBound(); bound > 0 && r.VictimPeak() > bound {
		fail("the victims got more than %d queries a second after %d s: %v", bound, graceSeconds, r.VictimQueries)
	}
	return err
}

// sendMisses starts the bystander when the victims fail, so that all of its names meet the worst.
func sendMisses(ctx context.Context, t *floodRun) error {
	r, distant := t.result.Misses, t.network.Tree.ServerOf(distantZone)
	group, ctx := errgroup.WithContext(ctx)
	if t.misses.victims > 0 {
		group.Go(func() error { return randomNames(t.victims.zones...)(ctx, t) })
	}
	if t.misses.busy {
		group.Go(func() error {
			return t.askNewNames(ctx, nameStream{from: flooder, rate: t.Rate, zone: busyZone, labels: 1, sent: &t.sent}, &r.Busy)
		})
	}
	group.Go(func() error {
		time.Sleep(promptFor)
		t.victims.startFailing(t.misses.failure)
		return t.askNewNames(ctx, nameStream{from: bystander, rate: bystanderRate, zone: distantZone, labels: distantTrips}, &r.Bystander)
	})
	err := group.Wait()
	r.VictimQueries = t.victims.counts()
	if queries := distant.Log.Total(); queries < distantTrips*r.Bystander.Resolved {
		err = errors.Join(err, fmt.Errorf("%d distant names took only %d queries, which is too easy", r.Bystander.Resolved, queries))
	}
	return errors.Join(err, t.checkServersKeptUp())
}

// sendRate keeps a flood going until some seconds have counted against the victims' bound.
func sendRate(t *floodRun) (string, bool, error) {
	elapsed := time.Since(t.started)
	rate := float64(t.sent.Load()) / elapsed.Seconds()
	t.result.Misses.Rate = rate
	if t.misses.busy && t.misses.victims > 0 {
		t.result.Misses.Rate /= 2
	}
	return figures.WithCommas(rate) + " names a second", elapsed > promptFor+(graceSeconds+2)*time.Second, nil
}

// victims are flooded zones, each on a server of its own.
type victims struct {
	zones   []string
	servers []*zone.Server

	mu      sync.Mutex
	queries []int // by the second since they began to fail
}

// startFailing makes the servers fail, and counts their queries from then on.
func (v *victims) startFailing(failure zone.Hook) {
	start := time.Now()
	count := func(*zone.Exchange) {
		second := int(time.Since(start) / time.Second)
		v.mu.Lock()
		defer v.mu.Unlock()
		for len(v.queries) <= second {
			v.queries = append(v.queries, 0)
		}
		v.queries[second]++
	}
	for _, s := range v.servers {
		s.SetHooks(count, failure)
	}
}

func (v *victims) counts() []int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.queries)
}

// prepareMisses adds the zones, all unsigned, and has the daemon find their servers.
func (t *floodRun) prepareMisses() error {
	tree := t.network.Tree
	tree.Log.CountOnly()
	add := func(origin, text string, hooks ...zone.Hook) *zone.Server {
		tree.Add(origin, text, zone.Options{Unsigned: true})
		s := tree.ServerOf(origin)
		s.Log.CountOnly()
		s.SetHooks(hooks...)
		return s
	}
	const wildcard = "* A 192.0.2.1"
	distant := add(distantZone, wildcard, ownAddresses, zone.Delay(distantDelay))
	add(busyZone, wildcard, ownAddresses, zone.Delay(t.misses.busyDelay))
	for n := range t.misses.victims {
		origin := fmt.Sprintf("victim%d.example.", n)
		t.victims.zones, t.victims.servers = append(t.victims.zones, origin), append(t.victims.servers, add(origin, ""))
	}
	for _, origin := range append([]string{distantZone, busyZone}, t.victims.zones...) {
		if _, err := t.network.Exchange(origin, dns.TypeSOA, testenv.From(flooder)); err != nil {
			return err
		}
	}
	distant.Log.Reset()
	t.result.Misses = &MissResult{}
	return t.cacheSteadyNames()
}

// awaitVictims waits for the daemon to notice that their servers are well again.
func (t *floodRun) awaitVictims() error {
	left := t.victims.zones
	return testenv.Await("new names to resolve in the victims' zones", func() bool {
		left = slices.DeleteFunc(slices.Clone(left), func(origin string) bool {
			reply, err := t.network.Exchange(randomLabel()+origin, dns.TypeA, testenv.From(flooder), testenv.Within(stubTimeout))
			return t.daemon.Exited() || err == nil && reply.Rcode == dns.RcodeNameError
		})
		return len(left) == 0
	})
}

// checkServersKeptUp fails if a name server's socket overflowed. A victim would
// not have counted those queries, and a healthy zone would have looked ill.
func (t *floodRun) checkServersKeptUp() error {
	dropped, err := t.network.Servers.UDPDrops()
	if err == nil && dropped > 0 {
		return fmt.Errorf("the name servers dropped %d queries: the machine is too busy", dropped)
	}
	return err
}
