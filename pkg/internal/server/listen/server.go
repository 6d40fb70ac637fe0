// Package listen owns the sockets on which clients ask. It binds the addresses
// and starts the transports in its sub-packages: udp, tcp (also for DoT), doh
// and doq. They apply the access list, the rate limit and the limits on
// connections, and leave the meaning of a message to a Handler.
package listen

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/udp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// freePortTries bounds the search for a port that is free for both UDP and TCP.
const freePortTries = 16

// Options configures a Server. All but Sockets, ProxyAddrs and Logger are required.
type Options struct {
	Addrs      []netip.AddrPort // each for UDP and TCP; port 0 picks one that is free for both
	Sockets    []*os.File       // bound already, and served in place of Addrs; Bind closes the files
	ProxyAddrs []netip.AddrPort // like Addrs, for queries that come with a PROXY header
	MaxUDPSize int              // a longer datagram is dropped

	TCPTimeout   time.Duration // for an idle connection, and for a client that is slow to send or to read
	TCPLimit     int           // connections in all
	TCPPerClient int           // connections from one address

	Gate   *admit.Gate
	Logger *slog.Logger
}

// A Handler turns queries into replies.
type Handler = session.Handler

// Outcome says what Handler.Answer made of a query.
type Outcome = session.Outcome

// The outcomes.
const (
	Ignored = session.Ignored
	Replied = session.Replied
	Pending = session.Pending
)

// Covers reports whether a socket that is bound to own takes what is sent to addr.
func Covers(own, addr netip.AddrPort) bool { return own == addr || own == bind.Wildcard(addr) }

// A Server serves DNS on a set of addresses. All methods are safe for concurrent use.
type Server struct {
	service         *session.Service
	addrs, udpAddrs []netip.AddrPort
	udp             []*udp.Socket
	tcp             []*net.TCPListener
	proxyAddrs      []netip.AddrPort
	proxyTCP        []*net.TCPListener
}

// Bind binds every address, or none. Queries wait in the kernel until Serve.
func Bind(opts Options) (*Server, error) {
	if opts.Gate == nil || opts.MaxUDPSize <= 0 {
		return nil, errors.New("listen: a Gate and a MaxUDPSize are required")
	}
	s := &Server{service: session.NewService(opts.Gate, opts.Logger)}
	s.SetLimits(opts.TCPTimeout, opts.TCPLimit, opts.TCPPerClient)
	for _, file := range opts.Sockets {
		opts.Addrs = nil
		if err := s.inherit(file, opts.MaxUDPSize); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	for _, addr := range bind.Distinct(opts.Addrs) {
		if err := s.bind(addr, opts.MaxUDPSize, false); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	for _, addr := range bind.Distinct(opts.ProxyAddrs) {
		if err := s.bind(addr, opts.MaxUDPSize, true); err != nil {
			return nil, errors.Join(fmt.Errorf("proxy_protocol.listen: %w", err), s.Close())
		}
	}
	return s, nil
}

// Serve starts to answer queries with handler, and returns. Only its first call counts.
func (s *Server) Serve(handler Handler) {
	s.service.Start(handler, func() {
		for _, socket := range s.udp {
			s.service.Workers.Go(socket.Serve)
		}
		for _, listener := range s.tcp {
			s.service.Workers.Go(func() { tcp.Accept(s.service, listener, wire.TCP, (*tcp.Conn).ServeMessages) })
		}
		for _, listener := range s.proxyTCP {
			s.service.Workers.Go(func() { tcp.AcceptProxied(s.service, listener) })
		}
	})
}

// Addrs returns the bound addresses. One that a listed wildcard covers is not among them.
func (s *Server) Addrs() []netip.AddrPort { return slices.Clone(s.addrs) }

// UDPAddrs returns those of Addrs that take UDP, which a passed socket need not.
func (s *Server) UDPAddrs() []netip.AddrPort { return slices.Clone(s.udpAddrs) }

// ProxyAddrs returns the addresses that are bound for proxies. They are not among
// UDPAddrs, so the XDP program leaves them alone.
func (s *Server) ProxyAddrs() []netip.AddrPort { return slices.Clone(s.proxyAddrs) }

// SetLimits changes Options' TCPTimeout, TCPLimit and TCPPerClient. No open
// connection is closed to meet a lower limit.
func (s *Server) SetLimits(timeout time.Duration, limit, perClient int) {
	s.service.Conns.SetLimits(timeout, limit, perClient)
}

// CheckProgress fails if a UDP socket has stopped reading the queries that wait at it.
func (s *Server) CheckProgress() (err error) {
	for _, socket := range s.udp {
		err = cmp.Or(socket.CheckProgress(), err)
	}
	return err
}

// Close closes every socket and waits for the Server's goroutines, but not for
// resolutions under way: their replies are discarded.
func (s *Server) Close() error {
	var sockets []io.Closer
	for _, socket := range s.udp {
		sockets = append(sockets, socket)
	}
	for _, listener := range slices.Concat(s.tcp, s.proxyTCP) {
		sockets = append(sockets, listener)
	}
	return s.service.Stop(sockets)
}

// Stats holds a Server's counters. The Gate counts those whom it turns away.
type Stats struct {
	UDPQueries    uint64 // datagrams read
	UDPDropped    uint64 // of those, too long, between addresses that get no reply, or misses at a full socket
	UDPSendErrors uint64 // replies that the kernel refused

	ProxyUntrusted, ProxyMalformed uint64 // datagrams and connections dropped for their sender, and for their header

	session.Stats // of TCP, but for Panics, which counts those of UDP too
}

// Stats reads the counters.
func (s *Server) Stats() Stats {
	drops := &s.service.ProxyDrops
	stats := Stats{Stats: s.service.Stats(), ProxyUntrusted: drops.Untrusted.Load(), ProxyMalformed: drops.Malformed.Load()}
	for _, socket := range s.udp {
		stats.UDPQueries += socket.Queries.Load()
		stats.UDPDropped += socket.Dropped.Load()
		stats.UDPSendErrors += socket.SendErrors.Load()
	}
	return stats
}

// bind adds a TCP listener, and a UDP socket for each processor.
func (s *Server) bind(addr netip.AddrPort, maxUDPSize int, proxied bool) error {
	if !addr.IsValid() || addr.Addr().IsMulticast() {
		return fmt.Errorf("listen on %s: not a unicast address or a wildcard", addr)
	}
	listener, conn, err := bind.Pair(addr)
	for try := 1; addr.Port() == 0 && errors.Is(err, unix.EADDRINUSE) && try < freePortTries; try++ {
		listener, conn, err = bind.Pair(addr)
	}
	if err != nil {
		return err
	}
	addr = bind.WithPortOf(listener, addr)
	newSocket := udp.NewSocket
	if proxied {
		s.proxyTCP, s.proxyAddrs, newSocket = append(s.proxyTCP, listener), append(s.proxyAddrs, addr), udp.NewProxySocket
	} else {
		s.tcp, s.addrs, s.udpAddrs = append(s.tcp, listener), append(s.addrs, addr), append(s.udpAddrs, addr)
	}
	for left := runtime.GOMAXPROCS(0) - 1; ; left-- {
		socket, err := newSocket(s.service, conn, addr.Addr(), maxUDPSize)
		if err != nil {
			return errors.Join(bind.Explain(wire.UDP, addr, err), conn.Close())
		}
		if s.udp = append(s.udp, socket); left == 0 {
			return nil
		}
		// The first socket is bound without this option, so it fails on a port that
		// another process holds, where with it the two would split the queries.
		if err := bind.ReusePort.Set(socket.Raw); err != nil {
			return bind.Explain(wire.UDP, addr, err)
		}
		if conn, err = bind.UDP(addr, bind.ReusePort); err != nil {
			return err
		}
	}
}
