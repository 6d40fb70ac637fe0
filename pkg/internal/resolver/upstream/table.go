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

// A serverState guards a server's stats. While the server is
// healthy, queries to it wait for no lock. A nil one is that of an unknown server.
type serverState struct {
	mu    sync.Mutex
	stats serverStats

	// These are copies from stats. healthyUntil is in Unix seconds, and 0 unless all is well.
	healthyUntil, rtt, rto atomic.Int64
}

// get returns a copy of the stats.
func (s *serverState) get(now time.Time) serverStats {
	if s == nil {
		return serverStats{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if now.Sub(s.stats.changed) >= forgetAfter {
		return serverStats{}
	}
	return s.stats
}

func (s *serverState) snapshot(now time.Time) snapshot {
	if s != nil && now.Unix() < s.healthyUntil.Load() {
		return snapshot{rtt: time.Duration(s.rtt.Load()), rto: time.Duration(s.rto.Load()), reachable: true}
	}
	r := s.get(now)
	return r.snapshot(now)
}

func (s *serverState) update(change func(r *serverStats, now time.Time)) {
	s.mu.Lock()
	s.updateAndUnlock(change)
}

// repliedOverUDP takes in a reply, which is nil if it could not be used.
func (s *serverState) repliedOverUDP(reply *wire.Message, sent time.Time, sentOnce bool) {
	if !s.mu.TryLock() {
		if s.healthyUntil.Load() != 0 {
			return // another core is recording a reply
		}
		s.mu.Lock()
	}
	s.updateAndUnlock(func(r *serverStats, now time.Time) {
		r.replied(now, reply)
		r.measured(now.Sub(sent), sentOnce)
		r.udpTimeouts = 0
	})
}

func (s *serverState) updateAndUnlock(change func(r *serverStats, now time.Time)) {
	defer s.mu.Unlock()
	r, now := &s.stats, time.Now()
	if now.Sub(r.changed) >= forgetAfter {
		*r = serverStats{}
	}
	r.changed = now
	change(r, now)

	var healthyUntil int64
	p := r.snapshot(now)
	if p == (snapshot{rtt: p.rtt, rto: p.rto, reachable: true}) {
		healthyUntil = now.Unix() + int64(forgetAfter/time.Second)
	}
	s.rtt.Store(int64(p.rtt))
	s.rto.Store(int64(p.rto))
	s.healthyUntil.Store(healthyUntil)
}
