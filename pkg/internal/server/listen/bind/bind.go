package bind

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	socketBufferSize = 4 << 20 // some thousands of queries, to ride out a burst or a pause
	minIPv6MTU       = 1280
	freePortTries    = 16
)

// distinct leaves out repeats, and addresses that a listed wildcard serves:
// the kernel would refuse them as taken.
func distinct(listed []netip.AddrPort) []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, addr := range listed {
		addr = netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
		if wildcard := wildcardOf(addr); addr.Port() != 0 && slices.Contains(listed, wildcard) {
			addr = wildcard
		}
		if addr.Port() == 0 || !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Covers reports whether a socket that is bound to own takes what is sent to addr.
func Covers(own, addr netip.AddrPort) bool { return own == addr || own == wildcardOf(addr) }

func wildcardOf(addr netip.AddrPort) netip.AddrPort {
	if addr.Addr().Is4() {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port())
	}
	return netip.AddrPortFrom(netip.IPv6Unspecified(), addr.Port())
}

// bind adds a TCP listener, and a UDP socket for each processor.
func (s *Server) bind(addr netip.AddrPort, maxUDPSize int) error {
	if !addr.IsValid() || addr.Addr().IsMulticast() {
		return fmt.Errorf("listen on %s: not a unicast address or a wildcard", addr)
	}
	listener, conn, err := bindPair(addr)
	for try := 1; addr.Port() == 0 && errors.Is(err, unix.EADDRINUSE) && try < freePortTries; try++ {
		listener, conn, err = bindPair(addr)
	}
	if err != nil {
		return err
	}
	addr = withPortOf(listener, addr)
	s.tcp, s.addrs, s.udpAddrs = append(s.tcp, listener), append(s.addrs, addr), append(s.udpAddrs, addr)
	for left := runtime.GOMAXPROCS(0) - 1; ; left-- {
		socket, err := newUDPSocket(s, conn, addr.Addr(), maxUDPSize)
		if err != nil {
			return errors.Join(explain(wire.UDP, addr, err), conn.Close())
		}
		if s.udp = append(s.udp, socket); left == 0 {
			return nil
		}
		// The first socket is bound without this option, so it fails on a port that
		// another process holds, where with it the two would split the queries.
		if err := sharePort.Set(socket.Raw); err != nil {
			return explain(wire.UDP, addr, err)
		}
		if conn, err = bindUDP(addr, sharePort); err != nil {
			return err
		}
	}
}

func bindTCP(addr netip.AddrPort) (*net.TCPListener, error) {
	config := net.ListenConfig{KeepAlive: -1} // the idle timeout comes long before a probe would
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), network(wire.TCP, addr), addr.String())
	if err != nil {
		return nil, explain(wire.TCP, addr, err)
	}
	return listener.(*net.TCPListener), nil
}

func bindPair(addr netip.AddrPort) (*net.TCPListener, *net.UDPConn, error) {
	listener, err := bindTCP(addr)
	if err != nil {
		return nil, nil, err
	}
	conn, err := bindUDP(withPortOf(listener, addr))
	if err != nil {
		return nil, nil, errors.Join(err, listener.Close())
	}
	return listener, conn, nil
}

func withPortOf(listener net.Listener, addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
}

// network names one family, so that [::] leaves IPv4 to 0.0.0.0.
func network(transport wire.Transport, addr netip.AddrPort) string {
	if addr.Addr().Is4() {
		return transport.String() + "4"
	}
	return transport.String() + "6"
}

func bindUDP(addr netip.AddrPort, extra ...sockopt) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return tuneUDP(raw, append(udpOptions(addr.Addr()), extra...))
	}}
	conn, err := config.ListenPacket(context.Background(), network(wire.UDP, addr), addr.String())
	if err != nil {
		return nil, explain(wire.UDP, addr, err)
	}
	return conn.(*net.UDPConn), nil
}

func tuneUDP(raw syscall.RawConn, options []sockopt) error {
	errs := []error{enlarge(raw, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF), enlarge(raw, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)}
	for _, option := range options {
		errs = append(errs, option.Set(raw))
	}
	return errors.Join(errs...)
}

// enlarge passes the system's ceiling on a buffer if we may, and else goes up to it.
func enlarge(raw syscall.RawConn, forced, capped int) error {
	if readOption(raw, unix.SOL_SOCKET, capped) >= socketBufferSize || (sockopt{unix.SOL_SOCKET, forced, socketBufferSize}).Set(raw) == nil {
		return nil
	}
	return sockopt{unix.SOL_SOCKET, capped, socketBufferSize}.Set(raw)
}

// udpOptions makes a socket ignore the path MTU, which a forged ICMP message can
// lower so that replies are sent in fragments that are easy to forge in turn.
func udpOptions(addr netip.Addr) []sockopt {
	// Package net allows broadcasts. Only the kernel knows those of each subnet.
	options := []sockopt{{unix.SOL_SOCKET, unix.SO_BROADCAST, 0}}
	if addr.Is4() {
		if addr.IsUnspecified() {
			options = append(options, sockopt{unix.IPPROTO_IP, unix.IP_PKTINFO, 1})
		}
		return append(options, forbidFragments)
	}
	if addr.IsUnspecified() {
		options = append(options,
			sockopt{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
			sockopt{unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1}) // to reply from an address that only a local route gives us
	}
	return append(options,
		sockopt{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_OMIT},
		sockopt{unix.IPPROTO_IPV6, unix.IPV6_MTU, minIPv6MTU})
}

type sockopt struct{ level, name, value int }

var (
	sharePort = sockopt{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1}
	// A packet with DF needs no IP ID, which costs the kernel a hash and a shared counter.
	forbidFragments = sockopt{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE}
	allowFragments  = sockopt{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT}
)

func (o sockopt) Set(raw syscall.RawConn) error {
	var err error
	if closed := raw.Control(func(fd uintptr) { err = o.SetOn(fd) }); closed != nil {
		return closed
	}
	return err
}

func (o sockopt) SetOn(fd uintptr) error {
	if err := unix.SetsockoptInt(int(fd), o.level, o.name, o.value); err != nil {
		return fmt.Errorf("set socket option %d of level %d: %w", o.name, o.level, err)
	}
	return nil
}
