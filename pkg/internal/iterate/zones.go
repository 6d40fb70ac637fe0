package iterate

import (
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxWaitingOnFailed is how many queries at once go to a zone whose servers have
// all failed: enough to see them return, and too few to burden them (RFC 9520 §3.2).
const maxWaitingOnFailed = 64

// ErrBusy marks a failure that says nothing about the name: too many queries
// were waiting for its zone.
var ErrBusy error = &wire.Error{Code: wire.EDENoReachableAuthority, Text: "zone is busy"}

// zoneLoad counts the queries that wait for each zone, so that a slow one can't
// hold all of max_inflight.
type zoneLoad struct {
	mu      sync.Mutex
	waiting map[wire.Name]int
}

func (z *zoneLoad) enter(zone wire.Name, limit int) error {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.waiting[zone] >= limit {
		return fmt.Errorf("%w: limit of %d queries waiting for the servers of %s reached", ErrBusy, limit, zone)
	}
	if z.waiting == nil {
		z.waiting = map[wire.Name]int{}
	}
	z.waiting[zone]++
	return nil
}

func (z *zoneLoad) leave(zone wire.Name) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.waiting[zone]--; z.waiting[zone] == 0 {
		delete(z.waiting, zone)
	}
}

const (
	lameFor = 5 * time.Second
	maxLame = 10_000
)

// lameServers remembers who lately gave a useless reply for which zone. Such a
// server tends to be quick, so the choice by round trip alone would favour it.
type lameServers struct {
	mu    sync.RWMutex
	until map[lameKey]time.Time
}

type lameKey struct {
	zone wire.Name
	addr netip.AddrPort
}

func (l *lameServers) add(zone wire.Name, addr netip.AddrPort) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.until == nil || len(l.until) >= maxLame {
		l.until = map[lameKey]time.Time{} // entries are short-lived, and losing one costs one query
	}
	l.until[lameKey{zone, addr}] = time.Now().Add(lameFor)
}

func (l *lameServers) has(zone wire.Name, addr netip.AddrPort) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	until, ok := l.until[lameKey{zone, addr}]
	return ok && time.Now().Before(until)
}
