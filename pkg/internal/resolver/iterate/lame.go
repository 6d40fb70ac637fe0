package iterate

import (
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	lameFor = 5 * time.Second
	maxLame = 8192
)

// lameServers remembers until when a server counts as useless for a zone. Such a
// server tends to be quick, so the choice by round trip alone would favour it.
type lameServers struct {
	until *lru.Table[lameKey, time.Time]
}

type lameKey struct {
	zone wire.Name
	addr netip.AddrPort
}

func (l lameServers) add(zone wire.Name, addr netip.AddrPort, now time.Time) {
	l.until.Put(lameKey{zone, addr}, func(until *time.Time) { *until = now.Add(lameFor) })
}

func (l lameServers) has(zone wire.Name, addr netip.AddrPort, now time.Time) bool {
	until := l.until.Find(lameKey{zone, addr})
	return until != nil && now.Before(*until)
}
