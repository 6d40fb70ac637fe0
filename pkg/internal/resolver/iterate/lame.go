package iterate

import (
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	lameFor = 5 * time.Second
	maxLame = 8192
)

// A lameKey is a server that is useless for a zone. Such a server tends to be
// quick, so the choice by round trip alone would favour it.
type lameKey struct {
	zone wire.Name
	addr netip.AddrPort
}

func (it *Iterator) markLame(zone wire.Name, addr netip.AddrPort, now time.Time) {
	it.lameUntil.Put(lameKey{zone, addr}, func(until *time.Time) { *until = now.Add(lameFor) })
}

func (it *Iterator) isLame(zone wire.Name, addr netip.AddrPort, now time.Time) bool {
	until := it.lameUntil.Find(lameKey{zone, addr})
	return until != nil && now.Before(*until)
}
