package bind

import (
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Probe tells whether Bind would get addr, by binding it for a moment. If not, it
// also returns the cure. A port that we lack the right to bind is looked up in
// /proc, so that a conflict is found all the same.
func Probe(addr netip.AddrPort) (cure string, err error) {
	listener, conn, err := bindPair(addr)
	if err == nil {
		return "", errors.Join(listener.Close(), conn.Close())
	}
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		return "choose another address", err
	}
	if errno == unix.EACCES || errno == unix.EADDRINUSE {
		for _, transport := range []wire.Transport{wire.UDP, wire.TCP} {
			if h := findPortOwner(transport, addr); h.addr.IsValid() {
				return h.hint(addr), unix.EADDRINUSE
			}
		}
	}
	return hintFor(wire.TCP, addr, errno), errno
}
