package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// IsCompactDenial reports whether link is NODATA whose proof marks name as
// nonexistent (RFC 9824 §2).
//
// It checks no signature. A secure link keeps only the proofs that were
// verified, and whoever can forge any other link can forge NXDOMAIN as well.
func IsCompactDenial(name wire.Name, link *wire.Link) bool {
	return link.Rcode == wire.NoError && len(link.Answer) == 0 && marksNXNAME(name, link.Authority)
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
	isMark := func(s *span) bool { return s.types.has(wire.TypeNXNAME) && !s.types.hasData() }
	searches, _ := searchesIn(soa.Name, authority, new(Budget))
	return slices.ContainsFunc(searches, func(s *spanSearch) bool {
		if !slices.ContainsFunc(s.spans, isMark) {
			return false // an ordinary denial costs no hash
		}
		found := s.find(name)
		return found.exists && !found.empty && isMark(found.span)
	})
}
