package dnssec

import (
	"cmp"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A ruling is the outcome of a proof. Its reason continues a sentence that
// starts with the records, as in "the NSEC records of example. show that ...".
type ruling struct {
	status wire.Status
	code   wire.EDE
	reason string
}

var (
	ruledProven     = ruling{status: wire.Secure}
	ruledOptOut     = ruling{wire.Insecure, wire.EDEOther, "opt out of proving it"}
	ruledUnproven   = ruling{wire.Bogus, wire.EDENSECMissing, "do not prove it"}
	ruledNoWildcard = ruling{wire.Bogus, wire.EDENSECMissing, "do not rule out a wildcard"}
	ruledNameExists = ruling{wire.Bogus, wire.EDEBogus, "show that the name exists"}
	ruledNameAbsent = ruling{wire.Bogus, wire.EDEBogus, "show that the name does not exist"}
	ruledWildcard   = ruling{wire.Bogus, wire.EDEBogus, "show that a wildcard matches"}
	ruledOtherMatch = ruling{wire.Bogus, wire.EDEBogus, "show that this wildcard is not the closest match"}
	ruledTypeExists = ruling{wire.Bogus, wire.EDEBogus, "show that the type exists"}
	ruledAlias      = ruling{wire.Bogus, wire.EDEBogus, "show a CNAME there"}
	ruledChildSide  = ruling{wire.Bogus, wire.EDEBogus, "are the child's, and only the parent can deny a DS"}
	ruledParentSide = ruling{wire.Bogus, wire.EDEBogus, "are the parent's, which can deny only a DS at a delegation"}
)

// proveNXDomain judges the claim that name does not exist. Like the other
// proofs, it reads those NSEC and NSEC3 sets that bear a signature by zone,
// which the caller must have verified. The error explains any status but Secure.
func proveNXDomain(zone, name wire.Name, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, name, "NXDOMAIN", sets, b, func(s *spanSearch) ruling {
		return s.examine(name).noName()
	})
}

// proveNoData judges the claim that q's name has no records of its type.
func proveNoData(zone wire.Name, q wire.Question, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, q.Name, "no "+q.Type.String(), sets, b, func(s *spanSearch) ruling {
		if q.Type == wire.TypeDS && q.Name == zone && zone != wire.Root {
			return ruledChildSide
		}
		return s.examine(q.Name).noData(q)
	})
}

// proveWildcard judges the claim that nothing matches name better than the
// wildcard below encloser (RFC 4035 §5.3.4, RFC 5155 §8.8).
func proveWildcard(zone, name, encloser wire.Name, sets []wire.RRset, b *Budget) (wire.Status, *wire.Error) {
	return proveClaim(zone, name, "a wildcard answer", sets, b, func(s *spanSearch) ruling {
		if !name.Below(encloser) || !encloser.Within(zone) {
			return ruledUnproven
		}
		switch closer := s.find(name.Suffix(encloser.Labels() + 1)); {
		case closer.span == nil:
			return ruledUnproven
		case closer.exists, !s.hashed && closer.span.closestEncloser(name) != encloser:
			return ruledOtherMatch
		default:
			return closer.unlessOptOut()
		}
	})
}

// isDelegation reports whether a secure denial of name's DS shows a zone cut
// there, below which all is insecure (RFC 6840 §4.4).
func isDelegation(zone, name wire.Name, sets []wire.RRset, b *Budget) bool {
	searches, _ := searchesIn(zone, sets, b)
	return name.Below(zone) && slices.ContainsFunc(searches, func(s *spanSearch) bool {
		found := s.find(name)
		return found.exists && !found.empty && found.span.types.delegates()
	})
}

// proveClaim applies rule to the NSEC records and to the NSEC3 records, since a
// zone that changes from one kind to the other may send both.
func proveClaim(zone, name wire.Name, claim string, sets []wire.RRset, b *Budget, rule func(*spanSearch) ruling) (wire.Status, *wire.Error) {
	if !name.Within(zone) {
		return wire.Bogus, wire.Errorf(wire.EDEBogus, "%s for %s: the name is outside of %s", claim, name, zone)
	}
	searches, iterations := searchesIn(zone, sets, b)
	outcome, kind := ruling{wire.Bogus, wire.EDENSECMissing, "are missing"}, "NSEC or NSEC3"
	for _, search := range searches {
		outcome, kind = rule(search), search.spans[0].set.Type.String()
		if search.starved {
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
func searchesIn(zone wire.Name, sets []wire.RRset, b *Budget) (searches []*spanSearch, iterations uint16) {
	plain, hashed := &spanSearch{zone: zone, budget: b}, &spanSearch{zone: zone, budget: b, hashed: true}
	for _, s := range spansIn(zone, sets) {
		iterations = max(iterations, s.order.iterations)
		if !s.order.hashed {
			plain.spans = append(plain.spans, s)
		} else if s.order.iterations <= maxNSEC3Iterations {
			hashed.spans = append(hashed.spans, s)
		}
	}
	slices.SortStableFunc(hashed.spans, func(a, b *span) int {
		return cmp.Or(cmp.Compare(a.order.iterations, b.order.iterations), cmp.Compare(a.order.salt, b.order.salt))
	})
	return slices.DeleteFunc([]*spanSearch{plain, hashed}, func(s *spanSearch) bool { return len(s.spans) == 0 }), iterations
}

// noName rules on NXDOMAIN (RFC 4035 §5.4, RFC 5155 §8.4).
func (e evidence) noName() ruling {
	switch {
	case e.name.exists:
		return ruledNameExists
	case !e.name.absent():
		return ruledUnproven
	case e.wildcard.exists:
		return ruledWildcard
	case !e.wildcard.absent():
		return ruledNoWildcard
	}
	return e.name.unlessOptOut()
}

// noData rules on NODATA (RFC 4035 §5.4, RFC 5155 §8.5 to §8.7).
func (e evidence) noData(q wire.Question) ruling {
	switch {
	case e.name.exists:
		return e.name.lacks(q)
	case !e.name.absent():
		return ruledUnproven
	case e.name.span.optOut && (q.Type == wire.TypeDS || !e.wildcard.exists):
		// An unsigned delegation, or an empty non-terminal above one, needs no NSEC3 (§7.1).
		return ruledOptOut
	case e.wildcard.absent():
		return ruledNameAbsent
	case !e.wildcard.exists:
		return ruledUnproven
	}
	if outcome := e.wildcard.lacks(q); outcome.status != wire.Secure {
		return outcome
	}
	return e.name.unlessOptOut()
}

// unlessOptOut accepts a name's absence, short of what opt-out may hide (RFC 5155 §9.2).
func (f finding) unlessOptOut() ruling {
	if f.span.optOut {
		return ruledOptOut
	}
	return ruledProven
}

// lacks rules on whether an existing name has nothing to answer q with.
func (f finding) lacks(q wire.Question) ruling {
	if f.empty {
		return ruledProven
	}
	// An NSEC is itself proof of these types, whatever its bits say (RFC 4035 §5.4).
	implied := !f.span.order.hashed && (q.Type == wire.TypeNSEC || q.Type == wire.TypeRRSIG)
	switch types := f.span.types; {
	case implied, types.has(q.Type), q.Type == wire.TypeANY && types.hasData():
		return ruledTypeExists
	case types.has(wire.TypeCNAME): // RFC 6840 §4.3
		return ruledAlias
	case q.Type == wire.TypeDS && types.has(wire.TypeSOA) && q.Name != wire.Root:
		return ruledChildSide
	case q.Type != wire.TypeDS && types.delegates():
		return ruledParentSide
	}
	return ruledProven
}
