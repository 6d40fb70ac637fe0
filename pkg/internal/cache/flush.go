package cache

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Scope is the names that a flush reaches.
type Scope struct {
	Name    wire.Name
	Subtree bool
}

// Everything is the scope of all names.
var Everything = Subtree(wire.Root)

// Subtree returns the scope of a name and all below it.
func Subtree(name wire.Name) Scope { return Scope{name, true} }

// Has reports whether name lies in the scope.
func (s Scope) Has(name wire.Name) bool {
	return name == s.Name || s.Subtree && name.Within(s.Name)
}

// hasStep also counts a wildcard that could answer for a name in the scope.
func (s Scope) hasStep(key wire.Key) bool {
	name := key.Name()
	return s.Has(name) || kindOf(key) == Wildcard && s.Name.Below(name.Parent())
}

// Flush forgets all that is known of the names in scope, and every answer whose
// chain passes through one. It returns the number of entries that went.
//
// alongside runs once the steps are gone, to empty any other store that answers
// are made from.
func (c *Cache) Flush(scope Scope, alongside func()) (removed int) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	c.epoch.Add(1)
	c.eachShard(func(s *shard) {
		if scope == Everything {
			removed += s.index.len
			s.clear()
		}
		for e := range s.all {
			if !e.key().IsAnswer() && scope.hasStep(e.key()) {
				s.remove(e)
				removed++
			}
		}
	})
	alongside()
	c.epoch.Add(1)
	return removed + c.flushAnswers(scope)
}

// FlushAnswers is Flush for a change of local data, which leaves the steps true.
func (c *Cache) FlushAnswers(scope Scope) (removed int) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	return c.flushAnswers(scope)
}

func (c *Cache) flushAnswers(scope Scope) (removed int) {
	c.epoch.Add(2)
	kept := map[uint64]struct{}{}
	c.eachShard(func(s *shard) {
		for e := range s.all {
			switch {
			case !e.key().IsAnswer():
			case scope.reaches(e):
				s.remove(e)
				removed++
			default:
				kept[hashKey(c.seed, e.key())] = struct{}{}
			}
		}
	})
	if kernel := c.kernel.Load(); kernel != nil {
		// The kernel cache may hold answers that we have evicted, and whose chains we can't see.
		(*kernel).Remove(func(key wire.Key) bool {
			_, ok := kept[hashKey(c.seed, key)]
			return !ok
		})
	}
	return removed
}

// reaches reports whether any name of a packed answer's chain lies in the scope.
func (s Scope) reaches(e entry) bool {
	if s.Has(e.key().Name()) {
		return true
	}
	var answer wire.Answer
	viewAnswer(&answer, e.value())
	if !answer.HasAlias() {
		return false
	}
	msg, err := answer.Message(e.key(), answer.StoredAt)
	return err != nil || slices.ContainsFunc(msg.Answer, func(set wire.RRset) bool {
		return s.Has(set.Name) || set.Type == wire.TypeCNAME && len(set.Data) > 0 && s.Has(set.Target())
	})
}
