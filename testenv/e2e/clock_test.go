package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// step moves the clock, and waits until the daemon has dealt with that.
func (a fixture) step(t *testing.T, by time.Duration) {
	t.Helper()
	noticed := func() int { return strings.Count(a.Log(), "the clock has stepped") }
	before := noticed()
	testenv.Check(t, a.StepClock(by))
	testenv.Eventually(t, "the daemon to notice the step", func() bool { return noticed() > before })
}

func TestClockStepNeitherStretchesNorCutsTTLs(t *testing.T) {
	const question, ttl = "www.corp. A", 600
	a := newWithFaults(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.", "www 600 A 10.0.0.1")
	a.start(t, forwarding("corp", corp.Addrs)).wantFromKernel(t, question, "NOERROR 10.0.0.1")
	for addr, by := range map[string]time.Duration{"10.0.0.2": -48 * time.Hour, "10.0.0.3": 5 * time.Minute} {
		corp.Zones()[0].Replace("www 600 A " + addr)
		start := time.Now()
		a.step(t, by)
		reply := a.wantFromKernel(t, question, "NOERROR "+addr)
		if got := reply.Answer[0].Header().Ttl; got > ttl || float64(ttl-got) > time.Since(start).Seconds()+2 {
			t.Errorf("after a step of %v the TTL is %d", by, got)
		}
	}
	corp.Zones()[0].Replace("www 600 A 10.0.0.4")
	a.step(t, -time.Minute)
	a.restart(t, syscall.SIGKILL)
	a.want(t, question, "NOERROR 10.0.0.4") // neither cache.db nor the kernel brings the old one back
}

func TestSignaturesAreCheckedByTheSteppedClock(t *testing.T) {
	const question, secure, decade = "www.alg13.example. A", "NOERROR ad 192.0.2.1", 10 * 365 * 24 * time.Hour
	a := newWithFaults(t, testenv.XDP("generic")).start(t, zoneOf("lan", "www A 10.0.0.1"))
	for by, code := range map[time.Duration]uint16{decade: dns.ExtendedErrorCodeSignatureExpired, -decade: dns.ExtendedErrorCodeSignatureNotYetValid} {
		a.wantFromKernel(t, question, secure)
		a.step(t, by)
		if cause := testenv.ExtendedError(a.want(t, question, "SERVFAIL")); cause == nil || cause.InfoCode != code {
			t.Errorf("after a step of %v the cause is %v", by, cause)
		}
		a.want(t, "www.lan. A", "NOERROR aa 10.0.0.1")
		a.step(t, -by)
		a.want(t, question, secure)
	}
}

func TestServerThatWasLameIsAskedAgainAfterAStepBack(t *testing.T) {
	a := newWithFaults(t)
	addr, _ := a.Tree.NewAddrs() // one alone, as the health of each address is kept apart
	lame, sound := a.Tree.NewServer("ns1.shop.test.", addr), a.Tree.NewServer("ns2.shop.test.")
	a.Tree.Add("shop.test.", "*.wild A 192.0.2.2", zone.Options{Unsigned: true}, lame, sound)
	ask := a.start(t).wildcardAsker(t, "shop.test.")
	askUntil := func(what string, done func() bool) {
		testenv.Eventually(t, what, func() bool { ask(); return done() })
	}
	lame.SetHooks(zone.Rcode(dns.RcodeRefused))
	askUntil("a refusal", func() bool { return newNames(lame) > 0 })
	a.step(t, -10*time.Minute)
	lame.SetHooks()
	lame.Log.Reset()
	askUntil("the server's return", func() bool { return newNames(lame) > 1 })
}

func TestNodeWhoseClockWasAheadFollowsTheFleetsFlushes(t *testing.T) {
	f := newFleet(t, 2)
	ahead := f.nodes[1]
	testenv.Check(t, ahead.EnableFaults())
	testenv.Check(t, ahead.StepClock(time.Hour))
	testenv.Check(t, ahead.Restart(syscall.SIGINT))
	testenv.Check(t, ahead.AwaitLog("the shared cache is in use"))
	f.redis.Kill()
	f.startRedis(t)
	testenv.Eventually(t, "both nodes to connect again", func() bool {
		return !slices.ContainsFunc(f.nodes, func(n fleetNode) bool { return strings.Count(n.Log(), "the shared cache is in use") < 2 })
	})
	fixture{f.Env, ahead.Daemon}.step(t, -time.Hour)

	name := f.newName()
	f.Ask(t, name, dns.TypeA, ahead.at)
	f.zone.Replace("* A 192.0.2.2")
	_, err := f.nodes[0].CLI("cache", "flush", "fleet.example.", "--subtree")
	testenv.Check(t, err)
	testenv.Eventually(t, "the flush on the other node", func() bool { return f.answers(t, ahead, name, "192.0.2.2") })
}

func TestClockStepWhileNoDaemonRuns(t *testing.T) {
	const question = "www.corp. A"
	a := newWithFaults(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.", "www 600 A 10.0.0.1")
	a.start(t, forwarding("corp", corp.Addrs)).wantFromKernel(t, question, "NOERROR 10.0.0.1")
	for addr, by := range map[string]time.Duration{"10.0.0.2": -time.Hour, "10.0.0.3": 3 * time.Hour} {
		corp.Zones()[0].Replace("www 600 A " + addr)
		testenv.Check(t, a.Stop(syscall.SIGTERM))
		testenv.Check(t, a.StepClock(by))
		a.start(t).awaitWarm(t)
		a.wantFromKernel(t, question, "NOERROR "+addr)
	}
}
