package upstream

import (
	"net/netip"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestSweepsCloseUnusedSocketsOnly(t *testing.T) {
	p, err := newPoller([]netip.Addr{netip.IPv4Unspecified()}, 1)
	testenv.Check(t, err)
	defer p.close()
	p.sweepDue = true // no timer: the test sweeps
	use := func(count int) {
		for range count {
			s, err := p.acquire(0, nil)
			testenv.Check(t, err)
			defer p.release(s)
		}
	}
	use(5)
	p.sweep()
	use(2)
	if p.sweep(); openSockets(p) != 2 {
		t.Errorf("%d sockets are open, want the 2 in use", openSockets(p))
	}
	testenv.Eventually(t, "the last sockets to be closed", func() bool { return openSockets(p) == 0 })
}
