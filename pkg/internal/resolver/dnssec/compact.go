package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// IsCompactDenial reports whether step is NODATA whose proof marks name as
// nonexistent (RFC 9824 §2).
//
// It checks no signature. A secure step keeps only the proofs that were
// verified, and whoever can forge any other step can forge NXDOMAIN as well.
func IsCompactDenial(name wire.Name, step *wire.AnswerStep) bool {
	return step.Rcode == wire.NoError && len(step.Answer) == 0 && marksNXNAME(name, step.Authority)
}

// EndsInCompactDenial is IsCompactDenial for the last name of the CNAME chain
// in msg, an answer of our own about name.
func EndsInCompactDenial(name wire.Name, msg *wire.Message) bool {
	for range msg.Answer {
		if alias := wire.Find(msg.Answer, name, wire.TypeCNAME); alias != nil {
			name = alias.Target()
		}
	}
	return msg.Rcode == wire.NoError && marksNXNAME(name, msg.Authority)
}

func marksNXNAME(name wire.Name, authority []wire.RRset) bool {
	soa := wire.FindType(authority, wire.TypeSOA)
	if soa == nil || !name.Below(soa.Name) {
		return false
	}
	isMark := func(s *nsecRange) bool { return s.types.has(wire.TypeNXNAME) && !s.types.hasData() }
	searches, _ := searchesIn(soa.Name, authority, new(Budget))
	return slices.ContainsFunc(searches, func(s *nsecSearch) bool {
		if !slices.ContainsFunc(s.ranges, isMark) {
			return false // an ordinary denial costs no hash
		}
		found := s.find(name)
		return found.exists && !found.empty && isMark(found.nsec)
	})
}
