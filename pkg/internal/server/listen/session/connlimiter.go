package session

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	minBackOff = 5 * time.Millisecond
	maxBackOff = 500 * time.Millisecond
	// evictAfter spares a connection that is between two queries, or yet to send its first.
	evictAfter = time.Second
)

// accept has serve called for each connection that is let in, until the service is closed.
func (s *service) accept(listener *net.TCPListener, transport wire.Transport, serve func(*tcpConn)) {
	var throttle logging.Throttle
	for backOff := minBackOff; ; {
		conn, err := listener.AcceptTCP()
		if err == nil {
			backOff = minBackOff
			s.welcome(conn, transport, serve)
			continue
		}
		if !s.Stopped() {
			throttle.Warn(s.Log, "cannot accept TCP connections; if files have run out, raise their limit (ulimit -n, LimitNOFILE)", "error", err)
		}
		select {
		case <-s.Done:
			return
		case <-time.After(backOff):
			backOff = min(2*backOff, maxBackOff)
		}
	}
}

func (s *service) welcome(conn *net.TCPConn, transport wire.Transport, serve func(*tcpConn)) {
	c := newTCPConn(s, conn, transport)
	if !s.Gate.Allowed(c.ClientAddr()) || !s.Conns.Add(&c.session) {
		c.Close()
		return
	}
	s.Workers.Go(func() {
		defer c.finish()
		defer c.CloseOnPanic()
		c.Open()
		serve(c)
	})
}

type connLimits struct {
	timeout          time.Duration
	total, perClient int
}

// A connSet holds the open connections of all listeners within their limits.
// Its lock comes before that of a connection.
type connSet struct {
	limits  atomic.Pointer[connLimits]
	Queries atomic.Uint64

	mu               sync.Mutex
	byClient         map[netip.Addr][]*session
	open             int
	refused, evicted uint64
	closed           bool
}

// Add reports whether there is, or could be made, room for c.
func (s *connSet) Add(c *session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	limits := s.limits.Load()
	if s.closed || s.atLimit(c.ClientAddr(), limits.perClient) || s.open >= limits.total && !s.evict() {
		s.refused++
		return false
	}
	if s.byClient == nil {
		s.byClient = map[netip.Addr][]*session{}
	}
	s.byClient[c.ClientAddr()] = append(s.byClient[c.ClientAddr()], c)
	s.open++
	return true
}

// atLimit does not count a connection that the client has closed: its next one
// may get here before we have read the end of the last.
func (s *connSet) atLimit(client netip.Addr, limit int) bool {
	conns := s.byClient[client]
	live := len(conns)
	for i := 0; i < len(conns) && live >= limit; i++ {
		if conns[i].abandoned() {
			live--
		}
	}
	return live >= limit
}

// evict closes the connection that has been idle longest, if that is long enough.
func (s *connSet) evict() bool {
	var victim *session
	oldest := time.Now().Add(-evictAfter)
	for _, conns := range s.byClient {
		for _, c := range conns {
			if since, idle := c.idle(); idle && since.Before(oldest) {
				victim, oldest = c, since
			}
		}
	}
	if victim == nil {
		return false
	}
	s.evicted++
	s.forget(victim)
	victim.Close()
	return true
}

func (s *connSet) Remove(c *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(c)
}

func (s *connSet) forget(c *session) {
	conns := s.byClient[c.ClientAddr()]
	i := slices.Index(conns, c)
	if i < 0 {
		return
	}
	s.open--
	if s.byClient[c.ClientAddr()] = slices.Delete(conns, i, i+1); len(conns) == 1 {
		delete(s.byClient, c.ClientAddr())
	}
}

func (s *connSet) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, conns := range s.byClient {
		for _, c := range conns {
			c.Close()
		}
	}
}

func (s *connSet) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{TCPQueries: s.Queries.Load(), TCPOpen: s.open, TCPRefused: s.refused, TCPEvicted: s.evicted}
}
