package e2e

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// versioned is an address that tells how many changes came before it.
func versioned(version int32) string { return fmt.Sprint("10.0.0.", version) }

// askWhileChanging has clients ask for name without pause, each query once,
// while change puts one version after another in force.
func (a appliance) askWhileChanging(t *testing.T, name string, change func(addr string)) {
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
	for name, change := range map[string]func(*testing.T, appliance, string){
		"reload of a zone": func(t *testing.T, a appliance, addr string) { a.reload(t, zoneOf("corp", "www A "+addr)) },
		"reload of a forwarder": func(t *testing.T, a appliance, addr string) {
			a.reload(t, forwarding("corp", a.private(t, "corp.", "www A "+addr).Addrs))
		},
		"flush of a name": flushing("www.corp"),
		"flush of all":    flushing("--all"),
	} {
		t.Run(name, func(t *testing.T) {
			a := newAppliance(t, testenv.XDP("generic"), testenv.Config{"tcp_per_ip_limit": 1000, "tcp_fork_limit": 1000})
			a.Tree.Add("corp.", "www A 10.0.0.0", zone.Options{})
			a.start(t).askWhileChanging(t, "www.corp.", func(addr string) { change(t, a, addr) })
		})
	}
}

func flushing(what string) func(*testing.T, appliance, string) {
	return func(t *testing.T, a appliance, addr string) {
		a.Tree.ZoneOf("corp.").Replace("www A " + addr)
		a.do(t, "cache", "flush", what)
	}
}
