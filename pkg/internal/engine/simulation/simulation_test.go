// Package simulation runs the resolver for hours of fake time in worlds made
// from a seed, and holds each reply to the model in model_test.go.
//
// A seed fixes the zones, the faults and the clients. The resolver's own dice
// and the order of its goroutines stay free, so a failure may take a few runs to repeat.
package simulation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of TestSeeds")
	seeds     = flag.Int("seeds", usualSeeds, "how many seeds TestSeeds runs")
)

// usualSeeds makes each fault the main one of a seed.
var usualSeeds = len(faults)

func TestSeeds(t *testing.T) {
	seen, ran := map[string]int{}, 0
	for i := range *seeds {
		seed := *firstSeed + uint64(i)
		t.Run(fmt.Sprint(seed), func(t *testing.T) { simulate(t, seed, seen); ran++ })
	}
	t.Log(seen)
	if ran < usualSeeds {
		return
	}
	want := []string{"secure", "insecure", "denied", "stale", "bogus", "unreachable", "synthesised", "forged", "spent budget", "recovered", "settled"}
	for _, f := range faults {
		want = append(want, f.name)
	}
	for _, c := range changes {
		want = append(want, c.name)
	}
	for _, kind := range want {
		if seen[kind] == 0 {
			t.Errorf("no seed has met %q", kind)
		}
	}
}

func FuzzSeeds(f *testing.F) {
	f.Add(uint64(usualSeeds))
	f.Fuzz(func(t *testing.T, seed uint64) { simulate(t, seed, map[string]int{}) })
}

// A run is the simulation of one seed.
type run struct {
	t       *testing.T
	seed    uint64
	engine  *engine.Engine
	faults  []fault
	changes []change
	popular []question
	clients sync.WaitGroup

	sync.Mutex // guards the rest
	world      *world
	model      *model
	history    history
	asked      []question
	seen       map[string]int // outcomes, faults and changes
}

const (
	episodes = 20
	maxPause = 10 * time.Minute
)

// simulate fails, by the rules of synctest, also if a goroutine is left at the end.
func simulate(t *testing.T, seed uint64, seen map[string]int) {
	synctest.Test(t, func(t *testing.T) {
		r := newRun(t, seed, seen)
		for i := 0; i < episodes && !t.Failed(); i++ {
			r.episode()
		}
		r.endFaults()
		time.Sleep(maxWait) // for the refreshes that no client waits for
	})
}

// newRun gives each seed only some of the faults and changes, so that the harsh ones don't hide the subtle.
func newRun(t *testing.T, seed uint64, seen map[string]int) *run {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	r := &run{t: t, seed: seed, seen: seen, world: newWorld(d), history: history{start: time.Now()}}
	main := faults[seed%uint64(len(faults))]
	worst := main.harm
	r.faults = append(slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return f.harm > worst || d.oneIn(2) }), faults[0], main, main, main)
	r.changes = append(slices.DeleteFunc(slices.Clone(changes), func(c change) bool { return c.abrupt && worst == taints || d.oneIn(2) }), changes[0])
	for range 10 {
		r.popular = append(r.popular, r.anyQuestion())
	}
	r.model = &model{world: r.world, settings: newSettings(d), honest: worst == withholds, receipts: map[string]receipt{}}
	r.engine = newEngine(t, r.model.settings, r.world.domains[0], newNetwork(r))
	return r
}

func (r *run) anyQuestion() question {
	w := r.world
	switch w.IntN(8) {
	case 0:
		return question{pick(w.dice, w.domains...).origin, pick(w.dice, dns.TypeDS, dns.TypeDNSKEY, dns.TypeNS, dns.TypeSOA)}
	case 1:
		return question{w.anyName(), pick(w.dice, dns.TypeTXT, dns.TypeTXT, dns.TypeCNAME, dns.TypeDS, dns.TypeNSEC)}
	default:
		return question{w.anyName(), dns.TypeA}
	}
}

// episode is a burst of overlapping queries, with events among them, and then a pause.
func (r *run) episode() {
	d := r.world.dice
	for range 12 {
		q := pick(d, r.popular...)
		if d.oneIn(4) {
			q = r.anyQuestion()
		}
		r.Lock()
		if !slices.Contains(r.asked, q) {
			r.asked = append(r.asked, q)
		}
		if d.oneIn(4) {
			r.event(q)
		}
		r.Unlock()
		for range pick(d, 1, 1, 1, 3) {
			do, cd := d.oneIn(2), d.oneIn(6)
			r.clients.Go(func() { r.ask(q, do, cd) })
		}
		time.Sleep(time.Duration(d.Int64N(int64(pick(d, 10*time.Millisecond, 300*time.Millisecond, 3*time.Second)))))
	}
	r.pause(pick(d, time.Second, 15*time.Second, time.Minute, 270*time.Second, maxPause))
}

func (r *run) pause(span time.Duration) {
	for ; span > 0; span -= maxPause {
		r.Lock()
		r.world.renewSignatures()
		r.Unlock()
		time.Sleep(min(span, maxPause))
	}
}

// event strikes a zone that q depends on.
func (r *run) event(q question) {
	w := r.world
	chain, _ := w.truth(q)
	z := w.homeOf(pick(w.dice, chain...).name, q.qtype)
	for z.parent != nil && w.oneIn(4) {
		z = pick(w.dice, z.parent, z.servers[0].home)
	}
	switch n := w.IntN(10); {
	case n < 6:
		span := pick(w.dice, 3*time.Second, 30*time.Second, 5*time.Minute, 20*time.Minute)
		period := faultPeriod{pick(w.dice, r.faults...), time.Now().Add(span), pick(w.dice, 1, 1, 2, 4), pick(w.dice, 0, 0, 0, q.qtype, dns.TypeDS, dns.TypeDNSKEY)}
		for _, s := range z.servers[:pick(w.dice, 1, len(z.servers), len(z.servers))] {
			s.faultPeriod = period
			r.history.add("%s of %s: %s for %v, in 1 of %d queries of type %v", s.Name, z.origin, period.name, span, period.oneIn, dns.Type(period.qtype))
		}
		if w.oneIn(2) {
			r.flush(z.origin, true) // so that the fault is met
		}
	case n < 9:
		c := pick(w.dice, r.changes...)
		c.apply(w, z)
		w.publish(z)
		r.seen[c.name]++
		r.history.add("%s: %s", z.origin, c.name)
	default:
		r.flush(pick(w.dice, ".", z.origin, q.name), !w.oneIn(3))
	}
}

func (r *run) flush(name string, subtree bool) {
	_, err := r.engine.Flush(cache.Scope{Name: wire.MustName(name), Subtree: subtree})
	testenv.Check(r.t, err)
	r.model.flushes = append(r.model.flushes, flush{name, subtree, time.Now()})
	r.history.add("flush of %s, subtree=%v", name, subtree)
}

// endFaults ends all faults, and sees the resolver come back.
func (r *run) endFaults() {
	r.clients.Wait()
	r.Lock()
	for _, s := range r.world.servers {
		s.faultPeriod = faultPeriod{}
	}
	r.history.add("all servers behave")
	r.Unlock()

	r.pause(time.Minute)
	if !slices.ContainsFunc(r.faults, func(f fault) bool { return f.harm == misleads }) && !slices.ContainsFunc(r.changes, func(c change) bool { return c.abrupt }) {
		r.askAll("recovered", r.asked, r.model.checkRecovered)
	}
	// What an old server says just before its delegation expires lasts for one more TTL.
	for range 2 * r.model.maxTTL / 300 {
		r.pause(300 * time.Second)
		r.ask(pick(r.world.dice, r.popular...), false, false)
	}
	r.pause(time.Duration(r.model.maxTTL) * time.Second)
	r.askAll("settled", r.asked, r.model.checkSettled)
}

func (r *run) askAll(kind string, questions []question, check func(reply) error) {
	for _, q := range questions {
		if got, ok := r.ask(q, false, false); ok {
			r.Lock()
			r.seen[kind]++
			r.verify(got, check)
			r.Unlock()
		}
	}
}

func (r *run) ask(q question, do, cd bool) (reply, bool) {
	query := new(dns.Msg).SetQuestion(q.name, q.qtype).SetEdns0(1232, do)
	query.AuthenticatedData, query.CheckingDisabled = true, cd
	got := reply{new(dns.Msg), q, time.Now()}
	packet, err := r.exchange(query)
	if err == nil {
		err = got.Unpack(packet)
	}
	r.Lock()
	defer r.Unlock()
	if err != nil {
		r.fail(fmt.Errorf("%v: %w", q, err), q.name)
		return got, false
	}
	r.history.addAbout(q.name, "a client gets after %v: %s", time.Since(got.asked), brief{got.Msg})
	r.seen[got.outcome()]++
	r.verify(got, r.model.check)
	return got, true
}

func (r reply) outcome() string {
	switch {
	case r.notes(dns.ExtendedErrorCodeDNSBogus) && r.Rcode == dns.RcodeServerFailure:
		return "bogus"
	case r.notes(dns.ExtendedErrorCodeNoReachableAuthority):
		return "unreachable"
	case r.Rcode == dns.RcodeServerFailure:
		return "failed otherwise"
	case r.isStale():
		return "stale"
	case r.notes(dns.ExtendedErrorCodeSynthesized):
		return "synthesised"
	case slices.ContainsFunc(r.Answer, isForged):
		return "forged"
	case r.Rcode == dns.RcodeNameError:
		return "denied"
	case r.AuthenticatedData:
		return "secure"
	default:
		return "insecure"
	}
}

func (r *run) verify(got reply, check func(reply) error) {
	if err := check(got); err != nil {
		var names []string
		truth, _ := r.world.truth(got.question)
		for _, st := range append(truth, chainOf(got.Msg, got.question)...) {
			names = append(names, st.name)
		}
		r.fail(fmt.Errorf("%w\nin the reply %s", err, brief{got.Msg}), names...)
	}
}

// fail reports a run's first failure, with the history of the names involved.
func (r *run) fail(err error, names ...string) {
	if !r.t.Failed() {
		r.t.Errorf("seed %d: %v\n\nsettings: %+v\n\nzones at present:\n%v\nhistory in seconds (all of it with -v):\n%s\n\n"+
			"to repeat: go test ./pkg/internal/engine/simulation -run TestSeeds -seed %[1]d -seeds 1 -count 20 -failfast",
			r.seed, err, r.model.settings, r.world, r.history.tell(names))
	}
}
