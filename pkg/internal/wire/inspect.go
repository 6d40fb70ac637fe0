package wire

import (
	"bytes"
	"iter"
	"slices"
)

// Offsets of fields in the RDATA of an RRSIG.
const (
	sigLabelsAt     = 3
	sigExpirationAt = 8
)

// WellFormed reports whether the set could have come out of ParseReply: it has
// records, and they and its signatures have the shape of their types.
func (s *RRset) WellFormed() bool {
	fits := func(typ Type, records [][]byte) bool {
		for _, data := range records {
			if expanded, ok := expandData(new([]byte), data, 0, len(data), typ, s.Class); !ok || !bytes.Equal(expanded, data) {
				return false
			}
		}
		return true
	}
	name, _, ok := CutName([]byte(s.Name))
	return ok && name == s.Name && s.Type != TypeOPT && len(s.Data) > 0 && fits(s.Type, s.Data) && fits(TypeRRSIG, s.Sigs)
}

// NearestTime reads a signature's date, which wraps every 136 years, as the
// moment closest to now (RFC 4034 §3.1.5).
func NearestTime(date uint32, now Time) Time { return now + Time(int32(date-uint32(now))) }

// SignedUntil returns the moment at which the last of the set's signatures
// expires, valid or not. It is false for an unsigned set.
func (s *RRset) SignedUntil(now Time) (until Time, signed bool) {
	for _, sig := range s.Sigs {
		until = max(until, NearestTime(be32(sig[sigExpirationAt:]), now))
	}
	return until, len(s.Sigs) > 0
}

// ClaimsWildcard reports whether a signature counts fewer labels than the owner
// has, as that of a wildcard's expansion does.
func (s *RRset) ClaimsWildcard() bool {
	return slices.ContainsFunc(s.Sigs, func(sig []byte) bool { return int(sig[sigLabelsAt]) < s.Name.Labels() })
}

// ChainNames yields the name asked, and the target of each CNAME in the answer to it.
func (a *Answer) ChainNames(asked Name) iter.Seq[Name] {
	return func(yield func(Name) bool) {
		if !yield(asked) || a.Answers == 0 {
			return
		}
		if first := Type(be16(a.Records[skipName(a.Records, 0):])); first != TypeCNAME && first != TypeDNAME {
			return
		}
		// Names are compressed for their place after the question.
		msg := appendHeader(make([]byte, 0, MinUDPSize), 0, 0, 1, a.Answers, 0, 0)
		w := walk(append(appendQuestion(msg, Question{Name: asked}), a.Records...))
		for r := w.next(); r != nil; r = w.next() {
			if r.typ() != TypeCNAME {
				continue
			}
			var buf [MaxNameLen]byte
			target, _, _ := expandName(buf[:0], w.msg, w.at-len(r.data())) // we have packed it
			if !yield(Name(appendLower(target[:0], target))) {
				return
			}
		}
	}
}
