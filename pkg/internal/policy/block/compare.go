package block

import (
	"cmp"
	"reflect"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Snapshot returns a Blocker for judging only, which no refresh changes. That of nil has no rules.
func (b *Blocker) Snapshot() *Blocker {
	if b == nil {
		return new(Blocker)
	}
	freeze := func(sources []*sourceState) (frozen []*sourceState) {
		for _, f := range sources {
			frozen = append(frozen, &sourceState{Source: f.Source, isZone: f.isZone})
			frozen[len(frozen)-1].current.Store(f.current.Load())
		}
		return frozen
	}
	return &Blocker{opts: b.opts, lists: freeze(b.lists), zones: freeze(b.zones)}
}

// Differ returns a test of whether two Blockers, as they are now, could answer a
// question differently. Either may be nil.
func Differ(old, next *Blocker) func(wire.Question) bool {
	old, next = old.Snapshot(), next.Snapshot()
	sameAddresses := sameAddressRules(old, next)
	return func(q wire.Question) bool { return differ(old, next, q, func() bool { return sameAddresses }) }
}

// DiffersFrom reports whether two Blockers could answer a question differently. Either may be nil.
func (b *Blocker) DiffersFrom(other *Blocker, q wire.Question) bool {
	b, other = cmp.Or(b, noRules), cmp.Or(other, noRules)
	return differ(b, other, q, func() bool { return sameAddressRules(b, other) })
}

var noRules = new(Blocker)

func differ(one, other *Blocker, q wire.Question, sameAddresses func() bool) bool {
	a, b := one.ForName(q), other.ForName(q)
	switch {
	case a.Action != b.Action, a.Provisional != b.Provisional:
		return true
	case a.Provisional && (!sameAddresses() || a.Action != None && a.rank != b.rank):
		return true
	}
	return a.Action >= NXDomain && (a.from != b.from || a.line != b.line) && !reflect.DeepEqual(a.Step(q, 0), b.Step(q, 0))
}

func sameAddressRules(one, other *Blocker) bool {
	return slices.EqualFunc(one.addressRules(), other.addressRules(), func(a, b *version) bool {
		return a.source == b.source && (a.rules == b.rules || a.digest == b.digest || len(a.records)+len(b.records) == 0 && a.addresses.Equal(&b.addresses))
	})
}

// A Selection is the part of a Blocker's sources that one view uses, and how.
type Selection struct {
	Lists, Zones []Source
	Allow        map[wire.Name]struct{}
	Response     Action
}

// Select returns a Blocker for judging only, which shares b's sources and their
// refreshes. It is nil if it has no source.
func (b *Blocker) Select(s Selection) *Blocker {
	if b == nil || len(s.Lists)+len(s.Zones) == 0 {
		return nil
	}
	pick := func(sources []Source, isZone bool) (picked []*sourceState) {
		for _, source := range sources {
			if f := b.find(&sourceState{Source: source, isZone: isZone}); f != nil {
				picked = append(picked, f)
			}
		}
		return picked
	}
	return &Blocker{opts: Options{Allow: s.Allow, Response: s.Response}, lists: pick(s.Lists, false), zones: pick(s.Zones, true)}
}

// Mentions reports whether any rule could have a say in q. If none has, no selection of the sources has either.
func (b *Blocker) Mentions(q wire.Question) bool {
	if b == nil {
		return false
	}
	verdict := b.ForName(q)
	return verdict.Matched() || verdict.Provisional
}

func (b *Blocker) addressRules() (zones []*version) {
	for _, f := range b.zones {
		if zone := f.current.Load(); zone.addresses.Size() > 0 {
			zones = append(zones, zone)
		}
	}
	return zones
}

// Sources lists those of the zones, and then those of the lists.
func (b *Blocker) Sources() (sources []Source) {
	for _, f := range b.allSources() {
		sources = append(sources, f.Source)
	}
	return sources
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
