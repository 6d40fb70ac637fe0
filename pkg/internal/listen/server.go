// Package listen owns the sockets on which clients ask: UDP in batches and
// pipelined TCP. It applies the access list, the rate limit and the limits on
// connections, and leaves the meaning of a message to a Handler.
//
// A UDP query that the Handler can answer at once costs no allocation, no
// goroutine and no shared lock, and shares its system calls with its batch.
package listen

import (
	"cmp"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/admit"
)

// Options configures a Server. All but Logger are required.
type Options struct {
	Addrs      []netip.AddrPort // each for UDP and TCP; port 0 picks one that is free for both
	MaxUDPSize int              // a longer datagram is dropped

	TCPTimeout   time.Duration // for an idle connection, and for a client that is slow to send or to read
	TCPLimit     int           // connections in all
	TCPPerClient int           // connections from one address

	Gate   *admit.Gate
	Logger *slog.Logger
}

// A Server serves DNS on a set of addresses. All methods are safe for concurrent use.
type Server struct {
	addrs []netip.AddrPort
	udp   []*udpSocket
	tcp   []*net.TCPListener
	gate  *admit.Gate
	log   *slog.Logger
	guard guard
	conns connSet

	mu      sync.Mutex // orders Serve and Close
	closed  chan struct{}
	workers sync.WaitGroup
}

// Bind binds every address, or none. Queries wait in the kernel until Serve.
func Bind(opts Options) (*Server, error) {
	if opts.Gate == nil || opts.MaxUDPSize <= 0 {
		return nil, errors.New("listen: a Gate and a MaxUDPSize are required")
	}
	s := &Server{gate: opts.Gate, log: cmp.Or(opts.Logger, slog.Default()), closed: make(chan struct{})}
	s.guard.log = s.log
	s.SetLimits(opts.TCPTimeout, opts.TCPLimit, opts.TCPPerClient)
	for _, addr := range distinct(opts.Addrs) {
		if err := s.bind(addr, opts.MaxUDPSize); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Serve starts to answer queries with handler, and returns. Only its first call counts.
func (s *Server) Serve(handler Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isClosed() || s.guard.handler != nil {
		return
	}
	s.guard.handler = handler
	for _, socket := range s.udp {
		s.workers.Go(socket.serve)
		s.workers.Go(func() { socket.outbox.deliver(s.closed) })
	}
	for _, listener := range s.tcp {
		s.workers.Go(func() { s.accept(listener) })
	}
}

// Addrs returns the bound addresses. One that a listed wildcard covers is not among them.
func (s *Server) Addrs() []netip.AddrPort { return slices.Clone(s.addrs) }

// SetLimits changes Options' TCPTimeout, TCPLimit and TCPPerClient. No open
// connection is closed to meet a lower limit.
func (s *Server) SetLimits(timeout time.Duration, limit, perClient int) {
	s.conns.limits.Store(&tcpLimits{timeout, limit, perClient})
}

// Close closes every socket and waits for the Server's goroutines, but not for
// resolutions under way: their replies are discarded.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isClosed() {
		return nil
	}
	close(s.closed)
	var errs []error
	for _, socket := range s.udp {
		errs = append(errs, socket.close())
	}
	for _, listener := range s.tcp {
		errs = append(errs, listener.Close())
	}
	s.conns.close()
	s.workers.Wait()
	return errors.Join(errs...)
}

func (s *Server) isClosed() bool {
	select {
	case <-s.closed:
		return true
	default:
		return false
	}
}

// Stats holds a Server's counters. The Gate counts those whom it turns away.
type Stats struct {
	UDPQueries    uint64 // datagrams read
	UDPDropped    uint64 // of those, too long or between addresses that get no reply
	UDPSendErrors uint64 // replies that the kernel refused

	TCPQueries uint64
	TCPOpen    int    // connections now
	TCPRefused uint64 // new connections closed at a limit
	TCPEvicted uint64 // idle connections closed to make room

	Panics uint64
}

// Stats reads the counters.
func (s *Server) Stats() Stats {
	stats := s.conns.stats()
	stats.Panics = s.guard.panics.Load()
	for _, socket := range s.udp {
		stats.UDPQueries += socket.queries.Load()
		stats.UDPDropped += socket.dropped.Load()
		stats.UDPSendErrors += socket.sendErrors.Load()
	}
	return stats
}
