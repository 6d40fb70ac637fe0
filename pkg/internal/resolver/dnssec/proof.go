package dnssec

import (
	"cmp"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A proofResult is the outcome of a proof. Its reason continues a sentence that
// starts with the records, as in "the NSEC records of example. show that ...".
type proofResult struct {
	status wire.Status
	code   wire.EDE
	reason string
}

var (
	proofProven     = proofResult{status: wire.Secure}
	proofOptOut     = proofResult{wire.Insecure, wire.EDEOther, "opt out of proving it"}
	proofUnproven   = proofResult{wire.Bogus, wire.EDENSECMissing, "do not prove it"}
	proofNoWildcard = proofResult{wire.Bogus, wire.EDENSECMissing, "do not rule out a wildcard"}
	proofNameExists = proofResult{wire.Bogus, wire.EDEBogus, "show that the name exists"}
	proofNameAbsent = proofResult{wire.Bogus, wire.EDEBogus, "show that the name does not exist"}
	proofWildcard   = proofResult{wire.Bogus, wire.EDEBogus, "show that a wildcard matches"}
	proofOtherMatch = proofResult{wire.Bogus, wire.EDEBogus, "show that this wildcard is not the closest match"}
	proofTypeExists = proofResult{wire.Bogus, wire.EDEBogus, "show that the type exists"}
	proofAlias      = proofResult{wire.Bogus, wire.EDEBogus, "show a CNAME there"}
	proofChildSide  = proofResult{wire.Bogus, wire.EDEBogus, "are the child's, and only the parent can deny a DS"}
	proofParentSide = proofResult{wire.Bogus, wire.EDEBogus, "are the parent's, which can deny only a DS at a delegation"}
)

// proveNXDomain checks the claim that name does not exist. Like the other
// proofs, it reads those NSEC and NSEC3 sets that bear a signature by zone,
// which the caller must have verified. The error explains any status but Secure.
func proveNXDomain(zone, name wire.Name, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, name, "NXDOMAIN", sets, b, func(s *nsecSearch) proofResult {
		return s.examine(name).noName()
	})
}

// proveNoData checks the claim that q's name has no records of its type.
func proveNoData(zone wire.Name, q wire.Question, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, q.Name, "no "+q.Type.String(), sets, b, func(s *nsecSearch) proofResult {
		if q.Type == wire.TypeDS && q.Name == zone && zone != wire.Root {
			return proofChildSide
		}
		return s.examine(q.Name).noData(q)
	})
}

// proveWildcard checks the claim that nothing matches name better than the
// wildcard below encloser (RFC 4035 §5.3.4, RFC 5155 §8.8).
func proveWildcard(zone, name, encloser wire.Name, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, name, "a wildcard answer", sets, b, func(s *nsecSearch) proofResult {
		if !name.Below(encloser) || !encloser.Within(zone) {
			return proofUnproven
		}
		switch closer := s.find(name.Suffix(encloser.Labels() + 1)); {
		case closer.nsec == nil:
			return proofUnproven
		case closer.exists, !s.hashed && closer.nsec.closestEncloser(name) != encloser:
			return proofOtherMatch
		default:
			return closer.unlessOptOut()
		}
	})
}

// isDelegation reports whether a secure denial of name's DS shows a zone cut
// there, below which all is insecure (RFC 6840 §4.4).
func isDelegation(zone, name wire.Name, sets []wire.RRset, b *Budget) bool {
	searches, _ := searchesIn(zone, sets, b)
	return name.Below(zone) && slices.ContainsFunc(searches, func(s *nsecSearch) bool {
		found := s.find(name)
		return found.exists && !found.empty && found.nsec.types.delegates()
	})
}

// proveClaim applies rule to the NSEC records and to the NSEC3 records, since a
// zone that changes from one kind to the other may send both.
func proveClaim(zone, name wire.Name, claim string, sets []wire.RRset, b *Budget, rule func(*nsecSearch) proofResult) (wire.Status, *wire.Error) {
	if !name.Within(zone) {
		return wire.Bogus, wire.Errorf(wire.EDEBogus, "%s for %s: the name is outside of %s", claim, name, zone)
	}
	searches, iterations := searchesIn(zone, sets, b)
	outcome, kind := proofResult{wire.Bogus, wire.EDENSECMissing, "are missing"}, "NSEC or NSEC3"
	for _, search := range searches {
		outcome, kind = rule(search), search.ranges[0].set.Type.String()
		if search.outOfHashes {
			return wire.Bogus, wire.Errorf(wire.EDEBogus, "%s for %s: reached the limit of %d NSEC3 hashes a query", claim, name, maxHashesPerQuery)
		}
		if outcome.status == wire.Secure {
			return wire.Secure, nil
		}
	}
	if outcome.status == wire.Bogus && iterations > maxNSEC3Iterations {
		return wire.Insecure, wire.Errorf(wire.EDENSEC3Iterations, "%s uses %d NSEC3 iterations, above the limit of %d", zone, iterations, maxNSEC3Iterations)
	}
	return outcome.status, wire.Errorf(outcome.code, "%s for %s: the %s records of %s %s", claim, name, kind, zone, outcome.reason)
}

// searchesIn returns a search for each kind of record that zone has among sets,
// and the highest iteration count. Records above its limit are left out.
func searchesIn(zone wire.Name, sets []wire.RRset, b *Budget) (searches []*nsecSearch, iterations uint16) {
	plain, hashed := &nsecSearch{zone: zone, budget: b}, &nsecSearch{zone: zone, budget: b, hashed: true}
	for _, s := range rangesIn(zone, sets) {
		iterations = max(iterations, s.order.iterations)
		if !s.order.hashed {
			plain.ranges = append(plain.ranges, s)
		} else if s.order.iterations <= maxNSEC3Iterations {
			hashed.ranges = append(hashed.ranges, s)
		}
	}
	slices.SortStableFunc(hashed.ranges, func(a, b *nsecRange) int {
		return cmp.Or(cmp.Compare(a.order.iterations, b.order.iterations), cmp.Compare(a.order.salt, b.order.salt))
	})
	return slices.DeleteFunc([]*nsecSearch{plain, hashed}, func(s *nsecSearch) bool { return len(s.ranges) == 0 }), iterations
}

// noName checks NXDOMAIN (RFC 4035 §5.4, RFC 5155 §8.4).
func (e denialProof) noName() proofResult {
	switch {
	case e.name.exists:
		return proofNameExists
	case !e.name.absent():
		return proofUnproven
	case e.wildcard.exists:
		return proofWildcard
	case !e.wildcard.absent():
		return proofNoWildcard
	}
	return e.name.unlessOptOut()
}

// noData checks NODATA (RFC 4035 §5.4, RFC 5155 §8.5 to §8.7).
func (e denialProof) noData(q wire.Question) proofResult {
	switch {
	case e.name.exists:
		return e.name.lacks(q)
	case !e.name.absent():
		return proofUnproven
	case e.name.nsec.optOut && (q.Type == wire.TypeDS || !e.wildcard.exists):
		// An unsigned delegation, or an empty non-terminal above one, needs no NSEC3 (§7.1).
		return proofOptOut
	case e.wildcard.absent():
		return proofNameAbsent
	case !e.wildcard.exists:
		return proofUnproven
	}
	if outcome := e.wildcard.lacks(q); outcome.status != wire.Secure {
		return outcome
	}
	return e.name.unlessOptOut()
}

// unlessOptOut accepts a name's absence, short of what opt-out may hide (RFC 5155 §9.2).
func (f nsecMatch) unlessOptOut() proofResult {
	if f.nsec.optOut {
		return proofOptOut
	}
	return proofProven
}

// lacks checks whether an existing name has nothing to answer q with.
func (f nsecMatch) lacks(q wire.Question) proofResult {
	if f.empty {
		return proofProven
	}
	// An NSEC is itself proof of these types, whatever its bits say (RFC 4035 §5.4).
	implied := !f.nsec.order.hashed && (q.Type == wire.TypeNSEC || q.Type == wire.TypeRRSIG)
	switch types := f.nsec.types; {
	case implied, types.has(q.Type), q.Type == wire.TypeANY && types.hasData():
		return proofTypeExists
	case types.has(wire.TypeCNAME): // RFC 6840 §4.3
		return proofAlias
	case q.Type == wire.TypeDS && types.has(wire.TypeSOA) && q.Name != wire.Root:
		return proofChildSide
	case q.Type != wire.TypeDS && types.delegates():
		return proofParentSide
	}
	return proofProven
}
