package upstream

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	maxServers     = 16384
	maxQUICServers = 1024
)

type serverTable = lru.Table[netip.AddrPort, serverState]

// A serverState guards a server's record. While nothing is amiss with the
// server, queries to it wait for no lock. A nil one is that of an unknown server.
type serverState struct {
	mu     sync.Mutex
	record record

	// These repeat the record. wellUntil is in Unix seconds, and 0 if something is amiss.
	wellUntil, rtt, due atomic.Int64
}

// get returns a copy of the record.
func (s *serverState) get(now time.Time) record {
	if s == nil {
		return record{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if now.Sub(s.record.changed) >= forgetAfter {
		return record{}
	}
	return s.record
}

func (s *serverState) plan(now time.Time) plan {
	if s != nil && now.Unix() < s.wellUntil.Load() {
		return plan{rtt: time.Duration(s.rtt.Load()), due: time.Duration(s.due.Load()), reachable: true}
	}
	r := s.get(now)
	return r.plan(now)
}

func (s *serverState) update(change func(r *record, now time.Time)) {
	s.mu.Lock()
	s.updateAndUnlock(change)
}

// repliedOverUDP takes in a reply, which is nil if it could not be used.
func (s *serverState) repliedOverUDP(reply *wire.Message, sent time.Time, sentOnce bool) {
	if !s.mu.TryLock() {
		if s.wellUntil.Load() != 0 {
			return // another core is telling the same
		}
		s.mu.Lock()
	}
	s.updateAndUnlock(func(r *record, now time.Time) {
		r.replied(now, reply)
		r.measured(now.Sub(sent), sentOnce)
		r.silence = 0
	})
}

func (s *serverState) updateAndUnlock(change func(r *record, now time.Time)) {
	defer s.mu.Unlock()
	r, now := &s.record, time.Now()
	if now.Sub(r.changed) >= forgetAfter {
		*r = record{}
	}
	r.changed = now
	change(r, now)

	var wellUntil int64
	p := r.plan(now)
	if p == (plan{rtt: p.rtt, due: p.due, reachable: true}) {
		wellUntil = now.Unix() + int64(forgetAfter/time.Second)
	}
	s.rtt.Store(int64(p.rtt))
	s.due.Store(int64(p.due))
	s.wellUntil.Store(wellUntil)
}
