package local

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A zone is one version of an authoritative zone in one class, so that an answer
// never rests on two. The zero zone stands for none.
type zone struct {
	*zonefile.Zone
	records *zonefile.Version
	class   wire.Class
}

// answer looks up a name within the zone. It returns false for one that is
// delegated away.
func (z zone) answer(q wire.Question) (wire.AnswerStep, bool) {
	switch owner, typ := z.findCut(q); typ {
	case wire.TypeNS:
		return wire.AnswerStep{}, false
	case wire.TypeDNAME:
		dname, _ := z.set(owner, typ)
		return redirect(&dname, q.Name), true
	}
	owner, exists := z.match(q.Name)
	if exists {
		set, found := z.set(owner, q.Type)
		if !found {
			set, found = z.set(owner, wire.TypeCNAME)
		}
		if found {
			return answerAs(q.Name, set), true
		}
	}
	soa, _ := z.set(z.Name, wire.TypeSOA)
	if exists || z.MissingIsNoData {
		return denial(wire.NoError, soa), true
	}
	return denial(wire.NXDomain, soa), true
}

func (z zone) set(name wire.Name, typ wire.Type) (wire.RRset, bool) {
	set, found := z.records.Set(z.class, name, typ)
	if !found && typ == wire.TypeSOA && name == z.Name {
		return syntheticSOA(name, z.class), true
	}
	return set, found
}

// findCut returns the owner and type of the delegation or DNAME that a search from
// the apex meets first, if any. It hides all that lies below it.
func (z zone) findCut(q wire.Question) (owner wire.Name, typ wire.Type) {
	for name := q.Name; ; name = name.Parent() {
		if name != q.Name && z.records.Has(z.class, name, wire.TypeDNAME) {
			owner, typ = name, wire.TypeDNAME
		}
		if name == z.Name {
			return owner, typ
		}
		if parentSide := name == q.Name && q.Type == wire.TypeDS; !parentSide && z.delegates(name) {
			owner, typ = name, wire.TypeNS
		}
	}
}

// match returns name if it exists, else the wildcard at its closest encloser
// (RFC 4592 §3.3.1).
func (z zone) match(name wire.Name) (owner wire.Name, exists bool) {
	encloser := name
	for !z.records.Exists(z.class, encloser) {
		encloser = encloser.Parent()
	}
	if encloser == name {
		return name, true
	}
	return wildcardLabel + encloser, z.records.Exists(z.class, wildcardLabel+encloser)
}

const wildcardLabel wire.Name = "\x01*"

func (z zone) delegates(name wire.Name) bool {
	return name != z.Name && z.records.Has(z.class, name, wire.TypeNS)
}
