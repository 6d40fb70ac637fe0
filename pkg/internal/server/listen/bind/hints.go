package bind

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Explain adds the hint to the failure to bind addr.
func Explain(transport wire.Transport, addr netip.AddrPort, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // the rest repeats the address
	}
	err = fmt.Errorf("listen on %s (%s): %w", addr, transport, err)
	if hint := hintFor(transport, addr, err); hint != "" {
		return fmt.Errorf("%w: %s", err, hint)
	}
	return err
}

func hintFor(transport wire.Transport, addr netip.AddrPort, err error) string {
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return findPortOwner(transport, addr).hint(addr)
	case errors.Is(err, unix.EACCES):
		return "a low port needs root or CAP_NET_BIND_SERVICE; run as root, grant it with " +
			"`setcap cap_net_bind_service=+ep` on the program, or listen on a port above 1023"
	case addr.Addr().Is6() && addr.Addr().IsLinkLocalUnicast() && addr.Addr().Zone() == "":
		return fmt.Sprintf("a link-local address needs its device, as in [%s%%eth0]:%d", addr.Addr(), addr.Port())
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV):
		return fmt.Sprintf("no device of this host has that address yet; choose one that `ip address` shows, "+
			"or listen on %s", Wildcard(addr))
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "IPv6 is turned off on this host; listen on IPv4 addresses only"
	default:
		return ""
	}
}

// hint says who holds addr and how to get it.
func (o portOwner) hint(addr netip.AddrPort) string {
	const elsewhere = "or listen on another address or port"
	who := fmt.Sprintf("%s (pid %d)", o.name, o.pid)
	if o.pid == 0 {
		who = "systemd-resolved"
	}
	switch {
	case o.isResolvedStub():
		return fmt.Sprintf("%s holds %s; listen on specific addresses other than that one, or set DNSStubListener=no "+
			"in /etc/systemd/resolved.conf and run `systemctl restart systemd-resolved`", who, o.addr)
	case o.pid == 0:
		return fmt.Sprintf("another process holds it; find it with `sudo ss -tulpn 'sport = :%d'` and stop it, %s", addr.Port(), elsewhere)
	default:
		return fmt.Sprintf("%s holds %s; stop it, %s", who, o.addr, elsewhere)
	}
}

// isResolvedStub goes by the stub's addresses when the process is hidden from us.
func (o portOwner) isResolvedStub() bool {
	if o.pid != 0 {
		return strings.HasPrefix(o.name, "systemd-resolve") // the kernel keeps 15 bytes of a name
	}
	return o.addr.String() == "127.0.0.53:53" || o.addr.String() == "127.0.0.54:53"
}

// Check tells whether Pair would get addr, by binding it for a moment. If not, it
// also returns the hint. A port that we lack the right to bind is looked up in
// /proc, so that a conflict is found all the same.
func Check(addr netip.AddrPort) (hint string, err error) {
	listener, conn, err := Pair(addr)
	if err == nil {
		return "", errors.Join(listener.Close(), conn.Close())
	}
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		return "choose another address", err
	}
	if errno == unix.EACCES || errno == unix.EADDRINUSE {
		for _, transport := range []wire.Transport{wire.UDP, wire.TCP} {
			if o := findPortOwner(transport, addr); o.addr.IsValid() {
				return o.hint(addr), unix.EADDRINUSE
			}
		}
	}
	return hintFor(wire.TCP, addr, errno), errno
}
