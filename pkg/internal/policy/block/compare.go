package block

import (
	"reflect"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// snapshot returns a Blocker for judging only, which no refresh changes. That of nil has no rules.
func (b *Blocker) snapshot() *Blocker {
	if b == nil {
		return new(Blocker)
	}
	freeze := func(sources []*sourceState) (frozen []*sourceState) {
		for _, f := range sources {
			frozen = append(frozen, new(sourceState))
			frozen[len(frozen)-1].current.Store(f.current.Load())
		}
		return frozen
	}
	return &Blocker{opts: b.opts, lists: freeze(b.lists), zones: freeze(b.zones)}
}

// Differ returns a test of whether two Blockers, as they are now, could answer a
// question differently. Either may be nil.
func Differ(old, next *Blocker) func(wire.Question) bool {
	old, next = old.snapshot(), next.snapshot()
	sameAddresses := slices.EqualFunc(old.addressRules(), next.addressRules(), func(a, b *version) bool {
		return a.source == b.source && (a.rules == b.rules || a.digest == b.digest || len(a.records)+len(b.records) == 0 && a.addresses.Equal(&b.addresses))
	})
	return func(q wire.Question) bool {
		a, b := old.ForName(q), next.ForName(q)
		switch {
		case a.Action != b.Action, a.Provisional != b.Provisional:
			return true
		case a.Provisional && (!sameAddresses || a.Action != None && a.rank != b.rank):
			return true
		}
		return a.Action >= NXDomain && !reflect.DeepEqual(a.Step(q, 0), b.Step(q, 0))
	}
}

func (b *Blocker) addressRules() (zones []*version) {
	for _, f := range b.zones {
		if zone := f.current.Load(); zone.addresses.Size() > 0 {
			zones = append(zones, zone)
		}
	}
	return zones
}

// ChangedSince names the sources that old has too, but with other rules.
func (b *Blocker) ChangedSince(old *Blocker) (names []string) {
	for _, f := range b.allSources() {
		if before := old.find(f); before != nil && before.current.Load().digest != f.current.Load().digest {
			names = append(names, f.Name)
		}
	}
	return names
}
