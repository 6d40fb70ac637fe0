package e2e

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestReloadReachesAllCachesAtOnce(t *testing.T) {
	const question = "www.alg13.example. A"
	a := newFixture(t).start(t, testenv.XDP("generic"))
	a.wantFromKernel(t, question, "NOERROR ad 192.0.2.1")

	a.file(t, "zone", "www 86400 A 10.0.0.1\n")
	a.reload(t, testenv.Config{"zones": testenv.Config{"alg13.example": testenv.Config{"file": "zone"}}})
	a.wantFromKernel(t, question, "NOERROR aa 10.0.0.1")

	a.file(t, "zone", "www 86400 A 10.0.0.2\n")
	a.do(t, "reload")
	a.wantFromKernel(t, question, "NOERROR aa 10.0.0.2")

	a.Tree.Log.Reset()
	a.reload(t, testenv.Config{"zones": nil})
	a.wantFromKernel(t, question, "NOERROR ad 192.0.2.1")
	a.wantNoIteration(t) // what the servers have said is still true

	for _, addr := range []string{"10.0.0.3", "10.0.0.4"} {
		a.reload(t, forwarding("alg13.example", a.privateZone(t, "alg13.example.", "www A "+addr).Addrs))
		a.wantFromKernel(t, question, "NOERROR "+addr)
	}
	a.reload(t, testenv.Config{"forward_zones": nil, "insecure_zones": []string{"alg13.example"}})
	a.wantFromKernel(t, question, "NOERROR 192.0.2.1")

	a.reload(t, testenv.Config{"allow": []string{"10.53.0.0/24", "!" + testenv.Clients4[1].String()}})
	a.wantFromKernel(t, question, "NOERROR 192.0.2.1")
	a.wantSilence(t, question, testenv.From(testenv.Clients4[1]))
	a.wantSilence(t, question, testenv.From(testenv.Clients4[1]), testenv.TCP)
}

func TestSIGHUPReloadsAGoodConfigOnly(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic")).start(t, zoneOf("lan", "www A 10.0.0.1"))
	a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	hangUp := func(config testenv.Config, logged string) {
		testenv.Check(t, a.Configure(config))
		testenv.Check(t, a.Signal(syscall.SIGHUP))
		testenv.Check(t, a.AwaitLog(logged))
	}
	hangUp(zoneOf("lan", "www A 10.0.0"), "reload failed")
	a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	hangUp(zoneOf("lan", "www A 10.0.0.2"), "config reloaded")
	a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.2")
}

func TestBadReloadChangesNothing(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic")).start(t, zoneOf("lan", "www A 10.0.0.1"))
	testenv.Check(t, a.Configure(zoneOf("lan", "www A 10.0.0.2"), testenv.Config{"allow": []string{"127.0.0.1"}}))
	for word, mistake := range map[string]testenv.Config{
		"timeuot":        {"timeuot": 1},
		"bad.zone:2":     {"zones": testenv.Config{"bad": testenv.Config{"file": a.file(t, "bad.zone", "\nwww A nonsense\n")}}},
		"bad.lua line 1": scriptFile("dyn", a.file(t, "bad.lua", "return +")),
		"no.hosts":       {"hosts_files": []string{"no.hosts"}},
		"no.pem":         forwarding("corp", []string{"tls://198.18.9.9"}, testenv.Config{"cafile": "no.pem"}),
		"outgoing_ip":    {"outgoing_ip": "198.18.9.9"},
	} {
		testenv.Check(t, a.Configure(mistake))
		a.refuses(t, []string{"reload"}, word)
		a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.1")
		for key := range mistake {
			testenv.Check(t, a.Configure(testenv.Config{key: nil}))
		}
	}
}

func TestFlushReachesItsScopeAlone(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"))
	publish := func(addr string) {
		for _, origin := range []string{"unsigned.example.", "unsigned.test."} {
			a.Tree.ZoneOf(origin).Replace("www A " + addr + "\na.b.ent A " + addr)
		}
	}
	wantAddresses := func(name, sibling, elsewhere string) {
		t.Helper()
		a.wantFromKernel(t, "alias.unsigned.example. A", "NOERROR www.unsigned.example. "+name)
		a.wantFromKernel(t, "www.unsigned.example. A", "NOERROR "+name)
		a.wantFromKernel(t, "a.b.ent.unsigned.example. A", "NOERROR "+sibling)
		a.wantFromKernel(t, "www.unsigned.test. A", "NOERROR "+elsewhere)
	}
	const old, fresh = "192.0.2.10", "192.0.2.11"
	publish(old)
	wantAddresses(old, old, old)
	publish(fresh)
	a.do(t, "cache", "flush", "WWW.unsigned.example")
	wantAddresses(fresh, old, old)
	a.do(t, "cache", "flush", "unsigned.example", "--subtree")
	wantAddresses(fresh, fresh, old)
	a.do(t, "cache", "flush", "--all")
	wantAddresses(fresh, fresh, fresh)

	// A signed denial goes with its proof.
	a.wantFromKernel(t, "new.alg13.example. A", "NXDOMAIN ad")
	a.Tree.ZoneOf("alg13.example.").Add("new A " + fresh)
	a.do(t, "cache", "flush", "new.alg13.example")
	a.want(t, "new.alg13.example. A", "NOERROR ad "+fresh)
}

// holdReplies keeps a server's replies back until release is called, or the test ends.
func holdReplies(t *testing.T, s *zone.Server) (release func()) {
	released := make(chan struct{})
	s.SetHooks(func(*zone.Exchange) {
		select {
		case <-released:
		case <-t.Context().Done():
		}
	})
	return func() { close(released) }
}

func TestAnswerFromBeforeAChangeStaysOut(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.", "www A 10.0.0.1")
	a.start(t, forwarding("corp", corp.Addrs))
	release := holdReplies(t, corp)
	var early errgroup.Group
	early.Go(func() error {
		_, err := a.Exchange("www.corp.", dns.TypeA)
		return err
	})
	testenv.Eventually(t, "the query at the forwarder", func() bool { return corp.Log.Total() > 0 })
	a.do(t, "zone", "add", "corp", "www A 10.0.0.2")
	a.want(t, "www.corp. A", "NOERROR aa 10.0.0.2")
	release()
	testenv.Check(t, early.Wait())
	a.wantFromKernel(t, "www.corp. A", "NOERROR aa 10.0.0.2")
}

// versioned is an address that tells how many changes came before it.
func versioned(version int32) string { return fmt.Sprint("10.0.0.", version) }

// askWhileChanging has clients ask for name without pause, each query once,
// while change puts one version after another in force.
func (a fixture) askWhileChanging(t *testing.T, name string, change func(addr string)) {
	const versions, answersEach, maxQueries = 8, 20, 200_000
	var inForce, answered atomic.Int32
	var done atomic.Bool
	change(versioned(0))
	clients, failed := errgroup.WithContext(t.Context())
	for _, transport := range []testenv.QueryOption{testenv.DO, testenv.CD, testenv.IPv6, testenv.TCP} {
		clients.Go(func() error {
			for !done.Load() && answered.Load() < maxQueries {
				least := inForce.Load()
				reply, err := a.Exchange(name, dns.TypeA, transport)
				if err != nil {
					return err
				}
				addrs := testenv.Answers(reply)
				if len(addrs) != 1 || netip.MustParseAddr(addrs[0]).Less(netip.MustParseAddr(versioned(least))) {
					return fmt.Errorf("with %s in force, got\n%v", versioned(least), reply)
				}
				answered.Add(1)
			}
			return nil
		})
	}
	defer func() {
		done.Store(true)
		testenv.Check(t, clients.Wait())
	}()
	for version := int32(1); version <= versions; version++ {
		change(versioned(version))
		inForce.Store(version)
		goal := answered.Load() + answersEach
		testenv.Eventually(t, "answers after the change", func() bool { return answered.Load() >= goal || failed.Err() != nil })
	}
}

func TestChangesUnderLoadLoseNoQueryAndLeaveNoOldAnswer(t *testing.T) {
	for name, change := range map[string]func(*testing.T, fixture, string){
		"reload of a zone": func(t *testing.T, a fixture, addr string) { a.reload(t, zoneOf("corp", "www A "+addr)) },
		"reload of a forwarder": func(t *testing.T, a fixture, addr string) {
			a.reload(t, forwarding("corp", a.privateZone(t, "corp.", "www A "+addr).Addrs))
		},
		"flush of a name": flushing("www.corp"),
		"flush of all":    flushing("--all"),
	} {
		t.Run(name, func(t *testing.T) {
			a := newFixture(t, testenv.XDP("generic"), testenv.Config{"tcp_per_ip_limit": 1000, "tcp_fork_limit": 1000})
			a.Tree.Add("corp.", "www A 10.0.0.0", zone.Options{})
			a.start(t).askWhileChanging(t, "www.corp.", func(addr string) { change(t, a, addr) })
		})
	}
}

func flushing(what string) func(*testing.T, fixture, string) {
	return func(t *testing.T, a fixture, addr string) {
		a.Tree.ZoneOf("corp.").Replace("www A " + addr)
		a.do(t, "cache", "flush", what)
	}
}
