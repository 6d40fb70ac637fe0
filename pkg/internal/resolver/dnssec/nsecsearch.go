package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A finding is what a zone's records say of one name. If span is nil, they say nothing.
type finding struct {
	span   *span
	exists bool
	empty  bool // the name exists only because the NSEC's next name is below it
}

func (f finding) absent() bool { return f.span != nil && !f.exists }

// A spanSearch looks names up in the NSEC records of a zone, or in its NSEC3
// records. It allocates nothing.
type spanSearch struct {
	zone   wire.Name
	hashed bool
	budget *Budget
	spans  []*span // of one reply, grouped by ordering; or of Denials, sorted

	stored bool // the spans are those of Denials, and count only while live at now
	now    wire.Time

	starved bool // a hash was refused, so a finding may be incomplete
}

// find looks up a name within the zone, hashing it once for each ordering.
func (s *spanSearch) find(name wire.Name) finding {
	var buf [maxPositionLen]byte
	var found finding
	for rest := s.spans; len(rest) > 0; {
		if s.hashed && !s.budget.takeHash() {
			s.starved = true
			return finding{}
		}
		position := rest[0].order.appendPosition(buf[:0], name)
		var candidates []*span
		candidates, rest = s.cutCandidates(rest, position)
		for _, candidate := range candidates {
			switch {
			case string(position) == candidate.from:
				return finding{span: candidate, exists: true}
			case found.span == nil && candidate.covers(position):
				found = candidate.gapFinding(name)
			}
		}
	}
	return found
}

// cutCandidates splits off the spans that share the first one's ordering, and
// returns those of them that may hold position.
func (s *spanSearch) cutCandidates(spans []*span, position []byte) (candidates, rest []*span) {
	if s.stored {
		i := precedingSpan(spans, position)
		if !spans[i].lease.liveAt(s.now) {
			return nil, nil
		}
		return spans[i : i+1], nil
	}
	end := slices.IndexFunc(spans, func(other *span) bool { return other.order != spans[0].order })
	if end < 0 {
		return spans, nil
	}
	return spans[:end], spans[end:]
}

// precedingSpan returns the index of the last of the sorted spans that starts at
// or before position, wrapping around to the very last.
func precedingSpan(spans []*span, position []byte) int {
	low, high := 0, len(spans)
	for low < high { // by hand: a comparison function would move position to the heap
		if mid := (low + high) / 2; spans[mid].from <= string(position) {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return (low + len(spans) - 1) % len(spans)
}

// gapFinding is what s says of a name that sorts into its gap.
func (s *span) gapFinding(name wire.Name) finding {
	if s.order.hashed {
		return finding{span: s}
	}
	if name.Below(s.set.Name) && s.types.endsZone() {
		return finding{}
	}
	empty := s.next.Below(name)
	return finding{span: s, exists: empty, empty: empty}
}

// closestEncloser returns the longest existing ancestor of a name in an NSEC's
// gap: were there a longer one, the gap would start or end within it.
func (s *span) closestEncloser(name wire.Name) wire.Name {
	return wire.Longer(wire.CommonAncestor(name, s.set.Name), wire.CommonAncestor(name, s.next))
}

// evidence is all that a zone's records say of a name. Each part is filled in
// only if those before it show that the name does not exist.
type evidence struct {
	name      finding // for an absent name under NSEC3, that of the next closer name
	enclosing *span   // the NSEC3 that matches the closest encloser
	wildcard  finding // the wildcard at the closest encloser
}

func (s *spanSearch) examine(name wire.Name) evidence {
	e := evidence{name: s.find(name)}
	if e.name.exists {
		return e
	}
	var encloser wire.Name
	if s.hashed {
		encloser, e = s.findHashedEncloser(name, e.name)
	} else if e.name.absent() {
		encloser = e.name.span.closestEncloser(name)
	}
	if e.name.absent() {
		var buf [wire.MaxNameLen]byte
		e.wildcard = s.find(wire.Name(append(append(buf[:0], wildcardLabel...), encloser...)))
	}
	return e
}

// findHashedEncloser makes the closest encloser proof of RFC 5155 §8.3, given
// the finding for name itself.
func (s *spanSearch) findHashedEncloser(name wire.Name, closer finding) (wire.Name, evidence) {
	for name != s.zone && !s.starved {
		name = name.Parent()
		found := s.find(name)
		if !found.exists {
			closer = found
			continue
		}
		if found.span.types.endsZone() {
			break
		}
		return name, evidence{name: closer, enclosing: found.span}
	}
	return "", evidence{}
}
