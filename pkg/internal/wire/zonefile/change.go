package zonefile

import (
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Change leads from one version of a zone to the next.
type Change struct {
	Zone           *Zone
	Old, New       *Version
	Deleted, Added []Record
}

// An AbsentError is for deleting a record that a zone lacks.
type AbsentError struct{ Record }

func (e AbsentError) Error() string { return fmt.Sprintf("this %s record of %s", e.Type(), e.Owner()) }

// A PresentError is for adding a record that a zone has.
type PresentError struct{ Record }

func (e PresentError) Error() string { return AbsentError(e).Error() }

// Prepare works out the deletion of some records and then the addition of others,
// which come from Pack or from the zone. A record's TTL plays no part in finding it.
// Nothing changes until Commit. Only one change of a zone may be under way.
func (z *Zone) Prepare(deletes, adds []Record) (*Change, error) {
	next := *z.Current()
	c := &Change{Zone: z, Old: z.Current(), New: &next}
	d := newDraft(next.index)
	sets := setsByData{d, map[string]map[string][]Record{}}
	for _, r := range deletes {
		if err := c.delete(sets, r); err != nil {
			return nil, err
		}
	}
	for _, r := range adds {
		if err := c.add(sets, r); err != nil {
			return nil, err
		}
	}
	next.index = d.index
	c.updateCuts()
	return c, c.check()
}

// setsByData finds the records of a draft by key and data, and reads each set only once.
type setsByData struct {
	*draft
	sets map[string]map[string][]Record
}

func (s setsByData) set(key []byte) map[string][]Record {
	set := s.sets[string(key)]
	if set == nil {
		set = map[string][]Record{}
		for r := range s.records(key) {
			data := string(r.canonicalData())
			set[data] = append(set[data], r)
		}
		s.sets[string(key)] = set
	}
	return set
}

// delete takes out all copies of a record, of which a zone file may have several.
func (c *Change) delete(s setsByData, r Record) error {
	key, data := appendKey(nil, r, r.Owner(), c.Zone.Name), string(r.canonicalData())
	copies, found := s.set(key)[data]
	if !found {
		return AbsentError{r}
	}
	s.set(key)[data] = nil // still found, for the other copies among the deletes
	for _, have := range copies {
		s.remove(key, have.ID)
		c.New.tally(have, -1)
	}
	c.Deleted = append(c.Deleted, copies...)
	return nil
}

func (c *Change) add(s setsByData, r Record) error {
	owner := r.Owner()
	key, data := appendKey(nil, r, owner, c.Zone.Name), string(r.canonicalData())
	if err := checkPlace(r, owner, c.Zone.Name); err != nil {
		return err
	} else if len(s.set(key)[data]) > 0 {
		return PresentError{r}
	}
	r.ID = c.New.nextID
	s.set(key)[data] = []Record{r}
	s.insert(key, r)
	c.New.tally(r, 1)
	c.Added = append(c.Added, r)
	return nil
}

func (c *Change) updateCuts() {
	v, shared := c.New, true
	for _, r := range slices.Concat(c.Deleted, c.Added) {
		owner := r.Owner()
		if !isCut(r, owner, v.apex) {
			continue
		} else if shared {
			v.cuts, shared = slices.Clone(v.cuts), false
		}
		switch at, listed := slices.BinarySearch(v.cuts, owner); {
		case listed == v.Has(wire.ClassIN, owner, wire.TypeNS):
		case listed:
			v.cuts = slices.Delete(v.cuts, at, at+1)
		default:
			v.cuts = slices.Insert(v.cuts, at, owner)
		}
	}
}

func (c *Change) check() error {
	checked := map[string]bool{}
	for _, r := range c.Added {
		name := nameKey(appendKey(nil, r, r.Owner(), c.Zone.Name))
		if checked[string(name)] {
			continue
		}
		checked[string(name)] = true
		if _, err := checkOwner(slices.Collect(c.New.index.records(name))); err != nil {
			return err
		}
	}
	return c.New.checkLimits()
}

// Commit puts the new version in force, for all readers at once.
func (c *Change) Commit() { c.Zone.current.Store(c.New) }
