package listen

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/udp"
)

// inherit serves on a socket that a supervisor has bound, and closes file.
func (s *Server) inherit(file *os.File, maxUDPSize int) error {
	defer file.Close()
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	switch protocol := bind.ReadOption(raw, unix.SOL_SOCKET, unix.SO_PROTOCOL); {
	case protocol == unix.IPPROTO_UDP:
		err = s.inheritUDP(file, raw, maxUDPSize)
	case (protocol == unix.IPPROTO_TCP || protocol == unix.IPPROTO_MPTCP) && bind.ReadOption(raw, unix.SOL_SOCKET, unix.SO_ACCEPTCONN) == 1:
		err = s.inheritTCP(file, raw)
	default:
		err = errors.New("not a UDP socket or a listening TCP socket (with systemd, use ListenDatagram and ListenStream with an IP address, and Accept=no)")
	}
	if err != nil {
		return fmt.Errorf("passed %s: %w", file.Name(), err)
	}
	return nil
}

func (s *Server) inheritTCP(file *os.File, raw syscall.RawConn) error {
	listener, err := net.FileListener(file)
	if err != nil {
		return err
	}
	s.tcp = append(s.tcp, listener.(*net.TCPListener))
	s.addrs = appendNew(s.addrs, reachedAt(raw, listener.Addr().(*net.TCPAddr).AddrPort()))
	return nil
}

func (s *Server) inheritUDP(file *os.File, raw syscall.RawConn, maxUDPSize int) error {
	packets, err := net.FilePacketConn(file)
	if err != nil {
		return err
	}
	conn := packets.(*net.UDPConn)
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort()
	if local.Port() == 0 {
		return errors.Join(errors.New("the socket is not bound"), conn.Close())
	}
	addrs, options := reachedAt(raw, local), bind.UDPOptions(local.Addr())
	if local.Addr().Is6() && addrs[0].Addr().Is4() {
		options = append(options, bind.AllowFragments) // as its IPv6 side does
	}
	if err := bind.TuneUDP(raw, options); err != nil {
		return errors.Join(err, conn.Close())
	}
	socket, err := udp.NewSocket(s.service, conn, local.Addr(), maxUDPSize)
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	s.udp, s.addrs, s.udpAddrs = append(s.udp, socket), appendNew(s.addrs, addrs), appendNew(s.udpAddrs, addrs)
	return nil
}

// reachedAt gives a dual-stack socket both wildcards, that of IPv4 first.
func reachedAt(raw syscall.RawConn, local netip.AddrPort) []netip.AddrPort {
	if local.Addr() == netip.IPv6Unspecified() && bind.ReadOption(raw, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY) == 0 {
		return []netip.AddrPort{netip.AddrPortFrom(netip.IPv4Unspecified(), local.Port()), local}
	}
	return []netip.AddrPort{netip.AddrPortFrom(local.Addr().Unmap(), local.Port())}
}

func appendNew(addrs, more []netip.AddrPort) []netip.AddrPort {
	for _, addr := range more {
		if !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
