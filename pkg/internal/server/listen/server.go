// Package listen owns the sockets on which clients ask: UDP in batches,
// pipelined TCP, and DNS over TLS, HTTPS and QUIC. It applies the access list,
// the rate limit and the limits on connections, and leaves the meaning of a
// message to a Handler.
//
// A UDP query that the Handler can answer at once costs no allocation, no
// goroutine and no shared lock, and shares its system calls with its batch.
package listen

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Options configures a Server. All but Sockets and Logger are required.
type Options struct {
	Addrs      []netip.AddrPort // each for UDP and TCP; port 0 picks one that is free for both
	Sockets    []*os.File       // bound already, and served in place of Addrs; Bind closes the files
	MaxUDPSize int              // a longer datagram is dropped

	TCPTimeout   time.Duration // for an idle connection, and for a client that is slow to send or to read
	TCPLimit     int           // connections in all
	TCPPerClient int           // connections from one address

	Gate   *admit.Gate
	Logger *slog.Logger
}

// A Server serves DNS on a set of addresses. All methods are safe for concurrent use.
type Server struct {
	*service
	addrs, udpAddrs []netip.AddrPort
	udp             []*udpSocket
	tcp             []*net.TCPListener
}

// Bind binds every address, or none. Queries wait in the kernel until Serve.
func Bind(opts Options) (*Server, error) {
	if opts.Gate == nil || opts.MaxUDPSize <= 0 {
		return nil, errors.New("listen: a Gate and a MaxUDPSize are required")
	}
	s := &Server{service: newService(opts.Gate, opts.Logger)}
	s.SetLimits(opts.TCPTimeout, opts.TCPLimit, opts.TCPPerClient)
	for _, file := range opts.Sockets {
		opts.Addrs = nil
		if err := s.inherit(file, opts.MaxUDPSize); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	for _, addr := range distinct(opts.Addrs) {
		if err := s.bind(addr, opts.MaxUDPSize); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Serve starts to answer queries with handler, and returns. Only its first call counts.
func (s *Server) Serve(handler Handler) {
	s.Start(handler, func() {
		for _, socket := range s.udp {
			s.Workers.Go(socket.Serve)
			s.Workers.Go(func() { socket.late.run(s.Done) })
		}
		for _, listener := range s.tcp {
			s.Workers.Go(func() { s.accept(listener, wire.TCP, (*tcpConn).ServeMessages) })
		}
	})
}

// Addrs returns the bound addresses. One that a listed wildcard covers is not among them.
func (s *Server) Addrs() []netip.AddrPort { return slices.Clone(s.addrs) }

// UDPAddrs returns those of Addrs that take UDP, which a passed socket need not.
func (s *Server) UDPAddrs() []netip.AddrPort { return slices.Clone(s.udpAddrs) }

// SetLimits changes Options' TCPTimeout, TCPLimit and TCPPerClient. No open
// connection is closed to meet a lower limit.
func (s *Server) SetLimits(timeout time.Duration, limit, perClient int) {
	s.Conns.limits.Store(&connLimits{timeout, limit, perClient})
}

// Close closes every socket and waits for the Server's goroutines, but not for
// resolutions under way: their replies are discarded.
func (s *Server) Close() error {
	var sockets []io.Closer
	for _, socket := range s.udp {
		sockets = append(sockets, closerFunc(socket.Close))
	}
	for _, listener := range s.tcp {
		sockets = append(sockets, listener)
	}
	return s.Stop(sockets)
}

// Stats holds a Server's counters. The Gate counts those whom it turns away.
type Stats struct {
	UDPQueries    uint64 // datagrams read
	UDPDropped    uint64 // of those, too long, between addresses that get no reply, or misses at a full socket
	UDPSendErrors uint64 // replies that the kernel refused

	TCPQueries uint64
	TCPOpen    int    // connections now
	TCPRefused uint64 // new connections closed at a limit
	TCPEvicted uint64 // idle connections closed to make room

	Panics uint64
}

// Stats reads the counters.
func (s *Server) Stats() Stats {
	stats := s.Conns.Stats()
	stats.Panics = s.Handler.Panics.Load()
	for _, socket := range s.udp {
		stats.UDPQueries += socket.Queries.Load()
		stats.UDPDropped += socket.Dropped.Load()
		stats.UDPSendErrors += socket.SendErrors.Load()
	}
	return stats
}
