package upstream

import (
	"net/netip"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestSweepsCloseUnusedSocketsOnly(t *testing.T) {
	p, err := newSocketPool(512)
	testenv.Check(t, err)
	defer p.close()
	p.sweepDue = true // no timer: the test sweeps
	use := func(count int) {
		for range count {
			s, err := p.get(t.Context(), netip.IPv4Unspecified(), time.Time{})
			testenv.Check(t, err)
			defer p.put(s)
		}
	}
	open := func() int {
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.open)
	}
	use(5)
	p.sweep()
	use(2)
	if p.sweep(); open() != 2 {
		t.Errorf("%d sockets are open, want the 2 in use", open())
	}
	testenv.Eventually(t, "the last sockets to be closed", func() bool { return open() == 0 })
}
