package local

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

const (
	// CacheTTL is how long caches may keep a step. Whoever changes the data flushes them.
	CacheTTL = 3600
	// denialTTL is the TTL of a denial for which nobody wrote an SOA.
	denialTTL = 300
)

// A node is the sets that one name owns.
type node []wire.RRset

// answer returns the set asked for, else the CNAME.
func (n node) answer(name wire.Name, typ wire.Type) (wire.AnswerStep, bool) {
	found := wire.FindType(n, typ)
	if found == nil {
		found = wire.FindType(n, wire.TypeCNAME)
	}
	if found == nil {
		return wire.AnswerStep{}, false
	}
	return answerAs(name, *found), true
}

// answerAs gives set name as its owner, which is how a wildcard is expanded.
func answerAs(name wire.Name, set wire.RRset) wire.AnswerStep {
	if set.Name != name {
		set.Name, set.Sigs = name, nil // useless without a proof that name doesn't exist
	}
	return wire.AnswerStep{Answer: []wire.RRset{set}}
}

// answerOrNoData is answer for a name that is in no zone of ours.
func (n node) answerOrNoData(q wire.Question) wire.AnswerStep {
	if step, ok := n.answer(q.Name, q.Type); ok {
		return step
	}
	return noData(q)
}

func noData(q wire.Question) wire.AnswerStep {
	return denial(wire.NoError, syntheticSOA(q.Name, q.Class))
}

// redirect applies a DNAME to a name below its owner (RFC 6672 §2.2).
func redirect(dname *wire.RRset, name wire.Name) wire.AnswerStep {
	target, fits := name.Rebase(dname.Name, dname.Target())
	if !fits {
		return wire.AnswerStep{Rcode: wire.YXDomain, Answer: []wire.RRset{*dname}}
	}
	cname := wire.NewRRset(name, wire.TypeCNAME, dname.TTL, []byte(target))
	cname.Class = dname.Class
	return wire.AnswerStep{Answer: []wire.RRset{*dname, cname}}
}

func denial(rcode wire.Rcode, soa wire.RRset) wire.AnswerStep {
	soa.TTL = soa.NegativeTTL()
	return wire.AnswerStep{Rcode: rcode, Authority: []wire.RRset{soa}}
}

func syntheticSOA(apex wire.Name, class wire.Class) wire.RRset {
	soa := wire.SyntheticSOA(apex, denialTTL)
	soa.Class = class
	return soa
}

// markAuthoritative marks a step as local data.
func markAuthoritative(step wire.AnswerStep, now wire.Time) wire.AnswerStep {
	step.Local, step.FixedTTL = true, true
	step.StoredAt, step.Expires = now, now+CacheTTL
	return step
}
