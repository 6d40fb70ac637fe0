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

// explain adds the cure to the failure to bind addr.
func explain(transport wire.Transport, addr netip.AddrPort, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // the rest repeats the address
	}
	err = fmt.Errorf("listen on %s (%s): %w", addr, transport, err)
	if cure := hintFor(transport, addr, err); cure != "" {
		return fmt.Errorf("%w: %s", err, cure)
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
			"or listen on %s", wildcardOf(addr))
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "IPv6 is turned off on this host; listen on IPv4 addresses only"
	default:
		return ""
	}
}

// hint says who holds addr and how to get it.
func (h portOwner) hint(addr netip.AddrPort) string {
	const elsewhere = "or listen on another address or port"
	who := fmt.Sprintf("%s (pid %d)", h.name, h.pid)
	if h.pid == 0 {
		who = "systemd-resolved"
	}
	switch {
	case h.isResolvedStub():
		return fmt.Sprintf("%s holds %s; listen on specific addresses other than that one, or set DNSStubListener=no "+
			"in /etc/systemd/resolved.conf and run `systemctl restart systemd-resolved`", who, h.addr)
	case h.pid == 0:
		return fmt.Sprintf("another process holds it; find it with `sudo ss -tulpn 'sport = :%d'` and stop it, %s", addr.Port(), elsewhere)
	default:
		return fmt.Sprintf("%s holds %s; stop it, %s", who, h.addr, elsewhere)
	}
}

// isResolvedStub goes by the stub's addresses when the process is hidden from us.
func (h portOwner) isResolvedStub() bool {
	if h.pid != 0 {
		return strings.HasPrefix(h.name, "systemd-resolve") // the kernel keeps 15 bytes of a name
	}
	return h.addr.String() == "127.0.0.53:53" || h.addr.String() == "127.0.0.54:53"
}
