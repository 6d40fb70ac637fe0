package session

import (
	"net/netip"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

type fakeConn struct{ aborted bool }

func (*fakeConn) SetExpiry(time.Time) {}
func (*fakeConn) PeerClosed() bool    { return false }
func (c *fakeConn) Abort()            { c.aborted = true }

func TestGlobalLimitSparesTheBrieflyIdle(t *testing.T) {
	s, conn := NewService(nil, nil), new(fakeConn)
	s.Conns.SetLimits(time.Hour, 1, 4)
	var old, next Session
	old.Init(s, conn, netip.MustParseAddrPort("127.0.0.1:1"), wire.TCP)
	next.Init(s, new(fakeConn), netip.MustParseAddrPort("127.0.0.2:1"), wire.TCP)
	old.idleSince = time.Now().Add(time.Hour) // under a second ago, however slowly the test runs
	if !s.Conns.Add(&old) || s.Conns.Add(&next) || conn.aborted {
		t.Errorf("want the old connection kept and the new one refused: %+v", s.Stats())
	}
}
