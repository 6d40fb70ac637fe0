package local

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A zone is an authoritative zone in one class.
type zone struct {
	apex    wire.Name
	nodes   map[wire.Name]node
	soa     wire.RRset
	missing wire.Rcode // for a name that doesn't exist
}

func newZone(from *zonefile.Zone, class wire.Class) *zone {
	z := &zone{apex: from.Name, soa: syntheticSOA(from.Name, class), missing: wire.NXDomain}
	z.nodes = map[wire.Name]node{z.apex: {z.soa}}
	if from.MissingIsNoData {
		z.missing = wire.NoError
	}
	return z
}

func (z *zone) add(set wire.RRset) {
	if set.Type == wire.TypeSOA {
		z.soa, z.nodes[z.apex][0] = set, set
		return
	}
	z.nodes[set.Name] = append(z.nodes[set.Name], set)
	for name := set.Name; name != z.apex; name = name.Parent() {
		if _, exists := z.nodes[name]; !exists {
			z.nodes[name] = nil
		}
	}
}

// answer looks up a name within the zone. It returns false for one that is
// delegated away.
func (z *zone) answer(q wire.Question) (wire.AnswerStep, bool) {
	if cut := z.findCut(q); cut != nil {
		if cut.Type == wire.TypeNS {
			return wire.AnswerStep{}, false
		}
		return redirect(cut, q.Name), true
	}
	sets, exists := z.match(q.Name)
	if !exists {
		return denial(z.missing, z.soa), true
	}
	if step, ok := sets.answer(q.Name, q.Type); ok {
		return step, true
	}
	return denial(wire.NoError, z.soa), true
}

// findCut returns the delegation or DNAME that a search from the apex meets
// first. It hides all that lies below it.
func (z *zone) findCut(q wire.Question) *wire.RRset {
	var highest *wire.RRset
	for name := q.Name; ; name = name.Parent() {
		sets := z.nodes[name]
		if dname := wire.FindType(sets, wire.TypeDNAME); dname != nil && name != q.Name {
			highest = dname
		}
		if name == z.apex {
			return highest
		}
		parentSide := name == q.Name && q.Type == wire.TypeDS
		if cut := wire.FindType(sets, wire.TypeNS); cut != nil && !parentSide {
			highest = cut
		}
	}
}

// match returns the name's node, else that of the wildcard at its closest
// encloser (RFC 4592 §3.3.1).
func (z *zone) match(name wire.Name) (node, bool) {
	encloser, sets, _ := wire.LongestMatch(z.nodes, name)
	if encloser == name {
		return sets, true
	}
	sets, exists := z.nodes[wildcardLabel+encloser]
	return sets, exists
}

const wildcardLabel wire.Name = "\x01*"

func (z *zone) delegates(name wire.Name) bool {
	return name != z.apex && wire.FindType(z.nodes[name], wire.TypeNS) != nil
}
