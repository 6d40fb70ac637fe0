// Package bind opens and tunes the listening sockets. Its errors say what is in
// the way, such as the process that has the port, and what to do about it.
package bind

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	socketBufferSize = 4 << 20 // some thousands of queries, to ride out a burst or a pause
	minIPv6MTU       = 1280
)

// Distinct leaves out repeats, and addresses that a listed wildcard serves:
// the kernel would refuse them as taken.
func Distinct(listed []netip.AddrPort) []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, addr := range listed {
		addr = netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
		if wildcard := Wildcard(addr); addr.Port() != 0 && slices.Contains(listed, wildcard) {
			addr = wildcard
		}
		if addr.Port() == 0 || !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Wildcard returns the unspecified address of addr's family, with its port.
func Wildcard(addr netip.AddrPort) netip.AddrPort {
	if addr.Addr().Is4() {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port())
	}
	return netip.AddrPortFrom(netip.IPv6Unspecified(), addr.Port())
}

// TCP binds a listener.
func TCP(addr netip.AddrPort) (*net.TCPListener, error) {
	config := net.ListenConfig{KeepAlive: -1} // the idle timeout comes long before a probe would
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), Network(wire.TCP, addr), addr.String())
	if err != nil {
		return nil, Explain(wire.TCP, addr, err)
	}
	return listener.(*net.TCPListener), nil
}

// Pair binds TCP and UDP on one port, or neither.
func Pair(addr netip.AddrPort) (*net.TCPListener, *net.UDPConn, error) {
	listener, err := TCP(addr)
	if err != nil {
		return nil, nil, err
	}
	conn, err := UDP(WithPortOf(listener, addr))
	if err != nil {
		return nil, nil, errors.Join(err, listener.Close())
	}
	return listener, conn, nil
}

// WithPortOf returns addr with the port that listener has got.
func WithPortOf(listener net.Listener, addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
}

// Network names one family, so that [::] leaves IPv4 to 0.0.0.0.
func Network(transport wire.Transport, addr netip.AddrPort) string {
	if addr.Addr().Is4() {
		return transport.String() + "4"
	}
	return transport.String() + "6"
}

// UDP binds a socket, tuned with UDPOptions and extra.
func UDP(addr netip.AddrPort, extra ...Option) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return TuneUDP(raw, append(UDPOptions(addr.Addr()), extra...))
	}}
	conn, err := config.ListenPacket(context.Background(), Network(wire.UDP, addr), addr.String())
	if err != nil {
		return nil, Explain(wire.UDP, addr, err)
	}
	return conn.(*net.UDPConn), nil
}

// TuneUDP enlarges a socket's buffers and sets options.
func TuneUDP(raw syscall.RawConn, options []Option) error {
	errs := []error{enlarge(raw, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF), enlarge(raw, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)}
	for _, option := range options {
		errs = append(errs, option.Set(raw))
	}
	return errors.Join(errs...)
}

// enlarge passes the system's ceiling on a buffer if we may, and else goes up to it.
func enlarge(raw syscall.RawConn, forced, capped int) error {
	if ReadOption(raw, unix.SOL_SOCKET, capped) >= socketBufferSize || (Option{unix.SOL_SOCKET, forced, socketBufferSize}).Set(raw) == nil {
		return nil
	}
	return Option{unix.SOL_SOCKET, capped, socketBufferSize}.Set(raw)
}

// UDPOptions makes a socket ignore the path MTU, which a forged ICMP message can
// lower so that replies are sent in fragments that are easy to forge in turn.
func UDPOptions(addr netip.Addr) []Option {
	// Package net allows broadcasts. Only the kernel knows those of each subnet.
	options := []Option{{unix.SOL_SOCKET, unix.SO_BROADCAST, 0}}
	if addr.Is4() {
		if addr.IsUnspecified() {
			options = append(options, Option{unix.IPPROTO_IP, unix.IP_PKTINFO, 1})
		}
		return append(options, ForbidFragments)
	}
	if addr.IsUnspecified() {
		options = append(options,
			Option{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
			Option{unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1}) // to reply from an address that only a local route gives us
	}
	return append(options,
		Option{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_OMIT},
		Option{unix.IPPROTO_IPV6, unix.IPV6_MTU, minIPv6MTU})
}

// An Option is a socket option with an integer value.
type Option struct{ level, name, value int }

// The options that change after binding.
var (
	ReusePort = Option{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1}
	// A packet with DF needs no IP ID, which costs the kernel a hash and a shared counter.
	ForbidFragments = Option{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE}
	AllowFragments  = Option{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT}
)

// Set sets the option on a socket.
func (o Option) Set(raw syscall.RawConn) error {
	var err error
	if closed := raw.Control(func(fd uintptr) { err = o.SetOn(fd) }); closed != nil {
		return closed
	}
	return err
}

// SetOn is Set for a caller that holds the descriptor.
func (o Option) SetOn(fd uintptr) error {
	if err := unix.SetsockoptInt(int(fd), o.level, o.name, o.value); err != nil {
		return fmt.Errorf("set socket option %d of level %d: %w", o.name, o.level, err)
	}
	return nil
}

// ReadOption returns -1 for an option that the socket does not have.
func ReadOption(raw syscall.RawConn, level, name int) int {
	value := -1
	_ = raw.Control(func(fd uintptr) {
		if got, err := unix.GetsockoptInt(int(fd), level, name); err == nil {
			value = got
		}
	})
	return value
}
