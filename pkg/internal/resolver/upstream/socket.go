package upstream

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket is a UDP socket that serves one exchange after another. Between them
// it gives up its port, and connecting draws a new one at random. That is as safe
// as a new socket for each query, and costs a fraction.
//
// None of its system calls can block, so they bypass the scheduler.
type socket struct {
	fd       int
	poller   *poller
	source   int
	exchange atomic.Pointer[Exchange]
	timer    *time.Timer
	rebinds  bool         // the kernel was seen to take this socket's port back
	failed   bool         // it has failed, so its error queue may not be empty
	swept    bool         // it has been idle since the poller's last sweep
	wait     datagramWait // of the exchange
	peer     sockaddr
	query    [maxQueryLen]byte
}

func openSocket(source netip.Addr) (*socket, error) {
	family := unix.AF_INET6
	if source.Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	s := &socket{fd: fd}
	s.timer = time.AfterFunc(time.Hour, func() {
		if x := s.exchange.Load(); x != nil {
			x.timerFired(s)
		}
	})
	s.timer.Stop()
	s.tuneICMP(source)
	if !source.IsUnspecified() {
		if err := s.setAddress(unix.SYS_BIND, netip.AddrPortFrom(source, 0)); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

// tuneICMP asks to hear of unreachable hosts and networks, not only of closed
// ports. It also has "packet too big" ignored: queries are small, and a forged one
// would leave a trace in the route cache that reveals which port is open.
// The socket works without either.
func (s *socket) tuneICMP(source netip.Addr) {
	if source.Is4() {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_RECVERR, 1)
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT)
	} else {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1)
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_OMIT)
	}
}

func (s *socket) close() { _ = unix.Close(s.fd) }

// connect looks up the route and takes a port. It sends nothing.
func (s *socket) connect(addr netip.AddrPort) error { return s.setAddress(unix.SYS_CONNECT, addr) }

// setAddress binds or connects. The zero address disconnects.
func (s *socket) setAddress(call uintptr, addr netip.AddrPort) error {
	if err := s.peer.set(addr); err != nil {
		return err
	}
	_, _, errno := unix.RawSyscall(call, uintptr(s.fd), uintptr(unsafe.Pointer(&s.peer)), uintptr(len(s.peer)))
	return asError(errno)
}

func (s *socket) send(packet []byte) error {
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd),
		uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)), 0, 0, 0)
	return s.result(errno)
}

func (s *socket) result(errno unix.Errno) error {
	s.failed = s.failed || errno != 0 && errno != unix.EAGAIN
	return asError(errno)
}

// receive reads a datagram and returns its full length, which may exceed buf's.
// The length is 0 for one from a stranger: connect takes the port an instant
// before it starts to filter.
func (s *socket) receive(buf []byte) (int, error) {
	var from sockaddr
	fromLen := uint32(len(from))
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd),
		uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)), unix.MSG_TRUNC,
		uintptr(unsafe.Pointer(&from)), uintptr(unsafe.Pointer(&fromLen)))
	if errno != 0 || from.addrPort() != s.peer.addrPort() {
		return 0, s.result(errno)
	}
	return int(n), nil
}

// reset gives up the port, and reports whether the socket is as good as new. One
// that still holds a datagram or an error is not: whoever knew the old port could
// have queued guesses at the next query.
func (s *socket) reset() bool {
	s.timer.Stop()
	if s.failed || s.connect(netip.AddrPort{}) != nil {
		return false
	}
	s.rebinds = s.rebinds || s.hasNoPort()
	_, err := s.receive(s.query[:])
	return s.rebinds && errors.Is(err, errWouldBlock)
}

// hasNoPort guards against sandboxes that imitate Linux but keep the port.
func (s *socket) hasNoPort() bool {
	name, _ := unix.Getsockname(s.fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		return name.Port == 0
	case *unix.SockaddrInet6:
		return name.Port == 0
	}
	return false
}

var errWouldBlock error = unix.EAGAIN

func asError(errno unix.Errno) error {
	if errno == 0 {
		return nil
	}
	return errno
}

// A sockaddr is the kernel's sockaddr_in or sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

const (
	portAt  = 2
	ipv4At  = 4
	ipv6At  = 8
	scopeAt = 24
)

func (s *sockaddr) set(addr netip.AddrPort) error {
	*s = sockaddr{} // AF_UNSPEC
	binary.BigEndian.PutUint16(s[portAt:], addr.Port())
	switch ip := addr.Addr(); {
	case ip.Is4():
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		*(*[4]byte)(s[ipv4At:]) = ip.As4()
	case ip.Is6():
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
		*(*[16]byte)(s[ipv6At:]) = ip.As16()
		scope, err := scopeOf(ip.Zone())
		binary.NativeEndian.PutUint32(s[scopeAt:], scope)
		return err
	}
	return nil
}

func (s *sockaddr) addrPort() netip.AddrPort {
	ip := netip.AddrFrom16([16]byte(s[ipv6At:]))
	if binary.NativeEndian.Uint16(s[:]) == unix.AF_INET {
		ip = netip.AddrFrom4([4]byte(s[ipv4At:]))
	}
	return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(s[portAt:]))
}

// scopeOf finds the device of a link-local address such as fe80::1%eth0.
func scopeOf(zone string) (uint32, error) {
	if zone == "" {
		return 0, nil
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index), nil
	}
	device, err := net.InterfaceByName(zone)
	if err != nil {
		return 0, unix.ENODEV
	}
	return uint32(device.Index), nil
}
