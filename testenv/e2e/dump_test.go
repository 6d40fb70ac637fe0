package e2e

import "testing"

func TestDumpDoesNotBringBackAReplacedForwarder(t *testing.T) {
	a := newFixture(t)
	a.start(t, forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.1").Addrs))
	a.want(t, "www.corp. A", "NOERROR 10.0.0.1")
	a.do(t, "cache", "dump", a.Dir+"/dump")
	a.reload(t, forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.2").Addrs))
	a.do(t, "cache", "load", a.Dir+"/dump")
	a.want(t, "www.corp. A", "NOERROR 10.0.0.2")
}
