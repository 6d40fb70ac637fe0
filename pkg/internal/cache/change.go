package cache

import (
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Scope is a name, or a name and all below it.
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

// A Match picks questions. It is called under locks, also after its Change has
// been applied, and must not call the Cache. A nil Match picks none.
type Match func(wire.Question) bool

// Has reports whether m picks q.
func (m Match) Has(q wire.Question) bool { return m != nil && m(q) }

// InScopes picks the questions about the names in any of the scopes.
func InScopes(scopes ...Scope) Match {
	return func(q wire.Question) bool {
		return slices.ContainsFunc(scopes, func(s Scope) bool { return s.Has(q.Name) })
	}
}

// A Change says which entries may no longer be true. All others stay.
type Change struct {
	// Steps picks what was fetched, and with it every answer whose chain has such a step.
	Steps Match
	// Failures picks what is to be tried again at once.
	Failures Match
	// Answers picks the packed answers with such a question anywhere in their chains.
	Answers Match

	// Begin, if set, puts what has changed in force. No work that it gives new settings
	// can store what it has made of old entries.
	Begin func()

	// Views takes the place of the three above for the entries of the views in it.
	Views map[wire.View]Change
	// Shared picks further answers among those that all views share.
	Shared Match

	// Flushed is the scope of an operator's flush. Wildcards and proofs above it go
	// too, as they could answer for it.
	Flushed Scope
	// Local, if set, says that only answers which rest on local data in these
	// subtrees can match. They are found without reading the whole cache.
	Local []Scope
}

// Flush returns the Change that forgets all about the names in scope.
func Flush(scope Scope) Change { return Change{Steps: InScopes(scope), Flushed: scope} }

// HasProofs reports whether what a zone has proven of names that nobody asked for is to go.
func (ch *Change) HasProofs(zone wire.Name) bool {
	return ch.Steps.Has(wire.NewQuestion(zone, wire.TypeNSEC)) || ch.Flushed.Name != "" && ch.Flushed.Name.Within(zone)
}

func (ch *Change) anyView(test func(Change) bool) bool {
	for _, view := range ch.Views {
		if test(view) {
			return true
		}
	}
	return test(*ch)
}

// ReachesSteps reports whether any step may go, a failure included.
func (ch *Change) ReachesSteps() bool {
	return ch.anyView(func(ch Change) bool { return ch.Steps != nil || ch.Failures != nil })
}

func (ch *Change) reachesAnswers() bool {
	return ch.Shared != nil || ch.anyView(func(ch Change) bool { return ch.Steps != nil || ch.Answers != nil })
}

func (ch *Change) in(view wire.View) Change {
	if own, ok := ch.Views[view]; ok {
		return own
	}
	return *ch
}

func (ch *Change) hasStep(key wire.Key) bool {
	own := ch.in(key.View())
	if own.Steps == nil && own.Failures == nil {
		return false
	}
	q := wire.NewQuestion(key.Name(), key.Type())
	return own.Steps.Has(q) ||
		kindOf(key) == Failure && own.Failures.Has(q) ||
		kindOf(key) == Wildcard && ch.Flushed.Name.Below(q.Name.Parent())
}

func (ch *Change) hasAnswer(key wire.Key, answer *wire.Answer) bool {
	own := ch.in(key.View())
	for name := range answer.ChainNames(key.Name()) {
		q := wire.NewQuestion(name, key.Type())
		if own.Answers.Has(q) || own.Steps.Has(q) || key.View() == wire.AllViews && ch.Shared.Has(q) {
			return true
		}
	}
	return false
}

// An Epoch is a point in the list of changes. Work takes the current one before
// it reads anything, and a result is stored only if no change since has reached it.
//
// The list points forward, so a change is freed once the work before it has ended.
type Epoch struct {
	// change is being applied in this epoch, so what is read may be old or new.
	change *Change
	steps  uint64 // counts the epochs so far that were bounded by a change to steps
	next   atomic.Pointer[Epoch]
}

// Epoch returns the current epoch.
func (c *Cache) Epoch() *Epoch { return c.epoch.Load() }

// Unchanged reports whether no change was ever applied.
func (c *Cache) Unchanged() bool { return !c.changed.Load() }

// SameSteps reports whether work of the two epochs may share what it fetches.
func (e *Epoch) SameSteps(other *Epoch) bool { return e.steps == other.steps }

func (e *Epoch) anySince(reaches func(*Change) bool) bool {
	for ; e != nil; e = e.next.Load() {
		if e.change != nil && reaches(e.change) {
			return true
		}
	}
	return false
}

// Accepts reports whether a step of kind Data that was fetched since an epoch still holds.
func (c *Cache) Accepts(epoch *Epoch, name wire.Name, typ wire.Type) bool {
	return epoch.AcceptsStep(c.appendKey(nil, Data, name, typ))
}

// AcceptsStep is Cache.Accepts for the key of any step.
func (e *Epoch) AcceptsStep(key wire.Key) bool {
	return !e.anySince(func(ch *Change) bool { return ch.hasStep(key) })
}

// AcceptsProofs is Cache.Accepts for the NSEC records of a zone.
func (e *Epoch) AcceptsProofs(zone wire.Name) bool {
	return !e.anySince(func(ch *Change) bool { return ch.HasProofs(zone) })
}

func (e *Epoch) acceptsAnswer(key wire.Key, answer *wire.Answer) bool {
	return !e.anySince(func(ch *Change) bool { return ch.hasAnswer(key, answer) })
}

func (c *Cache) beginEpoch(applying *Change, ofSteps bool) {
	last := c.Epoch()
	next := &Epoch{change: applying, steps: last.steps}
	if ofSteps {
		next.steps++
	}
	last.next.Store(next)
	c.epoch.Store(next)
}
