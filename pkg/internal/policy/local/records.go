package local

import (
	"crypto/sha256"
	"fmt"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Records are records that belong to no zone, checked and indexed. They never change.
type Records struct {
	tables map[wire.Class]table
	hash   [sha256.Size]byte
}

// NewRecords keeps no reference to rrs.
func NewRecords(rrs []dns.RR) (*Records, error) {
	sets, err := zonefile.RRsets(rrs)
	if err != nil {
		return nil, err
	}
	return RecordsOf(sets), nil
}

// RecordsOf keeps sets, of which no two may have the same name, class and type.
func RecordsOf(sets []wire.RRset) *Records {
	r, sum := &Records{tables: map[wire.Class]table{}}, sha256.New()
	for _, set := range sets {
		if len(set.Data) == 0 {
			continue
		}
		t, ok := r.tables[set.Class]
		if !ok {
			t = table{map[wire.Name]node{}, map[wire.Name]node{}}
			r.tables[set.Class] = t
		}
		t.add(set)
		fmt.Fprintf(sum, "%x %d %d %d %x %x\n", string(set.Name), set.Class, set.Type, set.TTL, set.Data, set.Sigs)
	}
	sum.Sum(r.hash[:0])
	return r
}

// Hash stands for the records. r may be nil.
func (r *Records) Hash() (hash [sha256.Size]byte) {
	if r != nil {
		hash = r.hash
	}
	return hash
}

// A table holds records of one class that belong to no zone. It knows nothing
// of the names around them.
type table struct {
	nodes map[wire.Name]node
	// below has the wildcards and DNAMEs, under the name whose descendants they cover.
	below map[wire.Name]node
}

func (t *table) add(set wire.RRset) {
	t.nodes[set.Name] = append(t.nodes[set.Name], set)
	switch {
	case set.Name.Label() == "*":
		t.below[set.Name.Parent()] = append(t.below[set.Name.Parent()], set)
	case set.Type == wire.TypeDNAME:
		t.below[set.Name] = append(t.below[set.Name], set)
	}
}

// answer returns false unless the table has something for the name. If that is
// not of the type asked, the step is empty.
func (t *table) answer(q wire.Question) (wire.AnswerStep, bool) {
	sets, known := t.nodes[q.Name]
	if !known && q.Name != wire.Root {
		var above wire.Name
		above, sets, known = wire.LongestMatch(t.below, q.Name.Parent())
		if dname := wire.Find(sets, above, wire.TypeDNAME); dname != nil {
			return redirect(dname, q.Name), true
		}
	}
	step, _ := sets.answer(q.Name, q.Type)
	return step, known
}
