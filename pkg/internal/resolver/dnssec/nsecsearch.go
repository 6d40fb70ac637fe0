package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An nsecMatch is what a zone's records say of one name. If nsec is nil, they say nothing.
type nsecMatch struct {
	nsec   *nsecRange
	exists bool
	empty  bool // the name exists only because the NSEC's next name is below it
}

func (f nsecMatch) absent() bool { return f.nsec != nil && !f.exists }

// An nsecSearch looks names up in the NSEC records of a zone, or in its NSEC3
// records. It allocates nothing.
type nsecSearch struct {
	zone   wire.Name
	hashed bool
	budget *Budget
	ranges []*nsecRange // of one reply, grouped by ordering; or of the NSECCache, sorted

	stored bool // the ranges are those of the NSECCache, and count only while live at now
	now    wire.Time

	outOfHashes bool // a hash was refused, so a match may be incomplete
}

// find looks up a name within the zone, hashing it once for each ordering.
func (s *nsecSearch) find(name wire.Name) nsecMatch {
	var buf [maxSortKeyLen]byte
	var found nsecMatch
	for rest := s.ranges; len(rest) > 0; {
		if s.hashed {
			if s.budget.hashes >= maxHashesPerQuery {
				s.outOfHashes = true
				return nsecMatch{}
			}
			s.budget.hashes++
		}
		sortKey := rest[0].order.appendSortKey(buf[:0], name)
		var candidates []*nsecRange
		candidates, rest = s.cutCandidates(rest, sortKey)
		for _, candidate := range candidates {
			switch {
			case string(sortKey) == candidate.from:
				return nsecMatch{nsec: candidate, exists: true}
			case found.nsec == nil && candidate.covers(sortKey):
				found = candidate.gapMatch(name)
			}
		}
	}
	return found
}

// cutCandidates splits off the ranges that share the first one's ordering, and
// returns those of them that may hold sortKey.
func (s *nsecSearch) cutCandidates(ranges []*nsecRange, sortKey []byte) (candidates, rest []*nsecRange) {
	if s.stored {
		i := precedingRange(ranges, sortKey)
		if !ranges[i].entry.liveAt(s.now) {
			return nil, nil
		}
		return ranges[i : i+1], nil
	}
	end := slices.IndexFunc(ranges, func(other *nsecRange) bool { return other.order != ranges[0].order })
	if end < 0 {
		return ranges, nil
	}
	return ranges[:end], ranges[end:]
}

// precedingRange returns the index of the last of the sorted ranges that starts at
// or before sortKey, wrapping around to the very last.
func precedingRange(ranges []*nsecRange, sortKey []byte) int {
	low, high := 0, len(ranges)
	for low < high { // by hand: a comparison function would move sortKey to the heap
		if mid := (low + high) / 2; ranges[mid].from <= string(sortKey) {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return (low + len(ranges) - 1) % len(ranges)
}

// gapMatch is what s says of a name that sorts into its gap.
func (s *nsecRange) gapMatch(name wire.Name) nsecMatch {
	if s.order.hashed {
		return nsecMatch{nsec: s}
	}
	if name.Below(s.set.Name) && s.types.endsZone() {
		return nsecMatch{}
	}
	empty := s.next.Below(name)
	return nsecMatch{nsec: s, exists: empty, empty: empty}
}

// closestEncloser returns the longest existing ancestor of a name in an NSEC's
// gap: were there a longer one, the gap would start or end within it.
func (s *nsecRange) closestEncloser(name wire.Name) wire.Name {
	return wire.Longer(wire.CommonAncestor(name, s.set.Name), wire.CommonAncestor(name, s.next))
}

// A denialProof is all that a zone's records say of a name. Each part is filled in
// only if those before it show that the name does not exist.
type denialProof struct {
	name      nsecMatch  // for an absent name under NSEC3, that of the next closer name
	enclosing *nsecRange // the NSEC3 that matches the closest encloser
	wildcard  nsecMatch  // the wildcard at the closest encloser
}

func (s *nsecSearch) examine(name wire.Name) denialProof {
	e := denialProof{name: s.find(name)}
	if e.name.exists {
		return e
	}
	var encloser wire.Name
	if s.hashed {
		encloser, e = s.findHashedEncloser(name, e.name)
	} else if e.name.absent() {
		encloser = e.name.nsec.closestEncloser(name)
	}
	if e.name.absent() {
		var buf [wire.MaxNameLen]byte
		e.wildcard = s.find(wire.Name(append(append(buf[:0], wildcardLabel...), encloser...)))
	}
	return e
}

// findHashedEncloser makes the closest encloser proof of RFC 5155 §8.3, given
// the match for name itself.
func (s *nsecSearch) findHashedEncloser(name wire.Name, closer nsecMatch) (wire.Name, denialProof) {
	for name != s.zone && !s.outOfHashes {
		name = name.Parent()
		found := s.find(name)
		if !found.exists {
			closer = found
			continue
		}
		if found.nsec.types.endsZone() {
			break
		}
		return name, denialProof{name: closer, enclosing: found.nsec}
	}
	return "", denialProof{}
}
