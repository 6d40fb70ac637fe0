package session

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// EvictAfter spares a connection that is between two queries, or yet to send its first.
const EvictAfter = time.Second

// Connections that are only there to be refused take spare room, and little of it.
const (
	maxDenied          = 64
	maxDeniedPerClient = 8
)

type connLimits struct {
	timeout          time.Duration
	total, perClient int
}

// A ConnLimiter holds the open connections of all listeners within their limits.
// Its lock comes before that of a connection.
type ConnLimiter struct {
	limits  atomic.Pointer[connLimits]
	Queries atomic.Uint64

	mu               sync.Mutex
	byClient         map[netip.Addr][]*Session
	denied           []*Session // those of byClient that are first to go, oldest first
	open             int
	refused, evicted uint64
	closed           bool
}

// Add reports whether there is, or could be made, room for c.
func (s *ConnLimiter) Add(c *Session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || !s.makeRoom(c) {
		s.refused++
		return false
	}
	if s.byClient == nil {
		s.byClient = map[netip.Addr][]*Session{}
	}
	s.byClient[c.ClientAddr()] = append(s.byClient[c.ClientAddr()], c)
	if s.open++; c.denied.Load() {
		s.denied = append(s.denied, c)
	}
	return true
}

func (s *ConnLimiter) makeRoom(c *Session) bool {
	limits := s.limits.Load()
	if !c.denied.Load() {
		return (c.shared || !s.atLimit(c.ClientAddr(), limits.perClient)) && (s.open < limits.total || s.evictDenied() || s.evictIdle())
	}
	return !s.atLimit(c.ClientAddr(), min(limits.perClient, maxDeniedPerClient)) &&
		(s.open < limits.total && len(s.denied) < maxDenied || s.evictDenied())
}

// markDenied is for a connection whose client a reload has taken off the access list.
func (s *ConnLimiter) markDenied(c *Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !c.denied.Swap(true) && slices.Contains(s.byClient[c.ClientAddr()], c) {
		s.denied = append(s.denied, c)
	}
}

// evictDenied closes the oldest connection of a client outside the access list, idle or not.
func (s *ConnLimiter) evictDenied() bool { return len(s.denied) > 0 && s.evict(s.denied[0]) }

// atLimit does not count a connection that the client has closed: its next one
// may get here before we have read the end of the last.
func (s *ConnLimiter) atLimit(client netip.Addr, limit int) bool {
	conns := s.byClient[client]
	live := len(conns)
	for i := 0; i < len(conns) && live >= limit; i++ {
		if conns[i].abandoned() {
			live--
		}
	}
	return live >= limit
}

// evictIdle closes the connection that has been idle longest, if that is long enough.
func (s *ConnLimiter) evictIdle() bool {
	var victim *Session
	oldest := time.Now().Add(-EvictAfter)
	for _, conns := range s.byClient {
		for _, c := range conns {
			if since, idle := c.idle(); idle && since.Before(oldest) {
				victim, oldest = c, since
			}
		}
	}
	return victim != nil && s.evict(victim)
}

func (s *ConnLimiter) evict(victim *Session) bool {
	s.evicted++
	s.forget(victim)
	victim.Close()
	return true
}

// Remove stops counting c. It may be repeated.
func (s *ConnLimiter) Remove(c *Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(c)
}

func (s *ConnLimiter) forget(c *Session) {
	conns := s.byClient[c.ClientAddr()]
	i := slices.Index(conns, c)
	if i < 0 {
		return
	}
	if s.open--; c.denied.Load() {
		s.denied = slices.DeleteFunc(s.denied, func(other *Session) bool { return other == c })
	}
	if s.byClient[c.ClientAddr()] = slices.Delete(conns, i, i+1); len(conns) == 1 {
		delete(s.byClient, c.ClientAddr())
	}
}

func (s *ConnLimiter) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, conns := range s.byClient {
		for _, c := range conns {
			c.Close()
		}
	}
}

// SetLimits closes no open connection to meet a lower limit.
func (s *ConnLimiter) SetLimits(timeout time.Duration, total, perClient int) {
	s.limits.Store(&connLimits{timeout, total, perClient})
}

// Stats holds the counters of a Service's connections.
type Stats struct {
	Queries uint64
	Open    int    // connections now
	Refused uint64 // new connections closed at a limit
	Evicted uint64 // idle connections closed to make room
	Panics  uint64
}

// Stats reads the counters.
func (s *Service) Stats() Stats {
	c := &s.Conns
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{c.Queries.Load(), c.open, c.refused, c.evicted, s.Handler.Panics.Load()}
}
