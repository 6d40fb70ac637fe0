package e2e

import (
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestDumpDoesNotBringBackAReplacedForwarder(t *testing.T) {
	a := newFixture(t)
	a.start(t, forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.1").Addrs))
	a.want(t, "www.corp. A", "NOERROR 10.0.0.1")
	a.do(t, "cache", "dump", a.Dir+"/dump")
	a.reload(t, forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.2").Addrs))
	a.do(t, "cache", "load", a.Dir+"/dump")
	a.want(t, "www.corp. A", "NOERROR 10.0.0.2")
}

func TestDumpDoesNotBringBackAReplacedDelegation(t *testing.T) {
	a := newFixture(t)
	delegating := func(addr string) testenv.Config {
		server := a.privateZone(t, "sub.corp.", "www A "+addr)
		return testenv.Config{"zones": testenv.Config{"corp": testenv.Config{"records": []string{"sub NS ns.sub", "ns.sub A " + server.Addrs[0].String()}}}}
	}
	a.start(t, delegating("10.0.0.1"))
	a.want(t, "www.sub.corp. A", "NOERROR 10.0.0.1")
	a.do(t, "cache", "dump", a.Dir+"/dump")
	a.reload(t, delegating("10.0.0.2"))
	a.do(t, "cache", "load", a.Dir+"/dump")
	a.want(t, "www.sub.corp. A", "NOERROR 10.0.0.2")
}
