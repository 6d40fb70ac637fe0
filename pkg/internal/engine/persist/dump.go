package persist

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A dump has two kinds of entries that are no cache's. No name starts as they do.
const (
	routeMark = "\xff" // names the route of the entries after it
	termsMark = "\xfe" // comes first, with the routes.StoredTerms; the first release wrote none
)

// privateRoute names the rule or zone that takes a name away from the public
// tree, if any. What one route has said of a name is not true of another.
func privateRoute(view *routes.View, name wire.Name) string {
	up := view.Router.Resolver.Upstreams.For(wire.NewQuestion(name, wire.TypeA))
	if route := up.Route(); route == wire.RouteRule || route == wire.RouteForwardZone {
		return up.Label
	}
	return ""
}

// Dump writes the cache in a form that LoadDump reads, and counts the entries.
func (c *Cache) Dump(w io.Writer) (count int, err error) {
	<-c.loaded
	c.Mu.Lock()
	current, epoch, marked := c.Routes.Current(), c.Routes.Cache.Epoch(), ""
	c.Mu.Unlock()
	_, err = store.WriteDump(w, func(yield func(store.Entry) bool) {
		if !yield(store.Entry{Name: wire.Root, Data: []byte(termsMark + current.StoredTerms())}) {
			return
		}
		for entry := range c.entries {
			if key, _, ok := wire.CutKey(entry.Data); ok && !key.IsAnswer() && !epoch.AcceptsStep(key) {
				continue // it may have been fetched under other terms than the dump names
			}
			if route := privateRoute(current.View, entry.Name); route != marked {
				if marked = route; !yield(store.Entry{Name: wire.Root, Data: []byte(routeMark + route)}) {
					return
				}
			}
			if count++; !yield(entry) {
				return
			}
		}
	})
	return count, err
}

// LoadDump adds to the cache what is still good in a dump, as far as the routes in
// force trust it, and counts it. A dump that is not whole changes nothing.
func (c *Cache) LoadDump(r io.Reader) (int, error) {
	dump, err := store.ReadDump(r, c.Data) // first, so that a slow sender holds up no other change
	if err != nil {
		return 0, err
	}
	defer dump.Close()
	c.Mu.Lock()
	defer c.Mu.Unlock()
	l := &dumpLoader{loader: c.newLoader(), trusts: map[wire.View]*dumpTrust{wire.AllViews: newDumpTrust(c.Routes.Current().View, nil)}, seed: maphash.MakeSeed(), names: map[uint64]struct{}{}}
	err = dump.Each(l.read)
	for _, entry := range l.trusts[wire.AllViews].provenLater() {
		err = cmp.Or(err, l.keep(entry))
	}
	// Answers may rest on steps that the dump has replaced.
	c.Routes.Cache.Apply(cache.Change{Answers: c.Routes.Current().WithSearch(l.hasLoaded)}, nil)
	l.pack()
	return l.steps, err
}

// A dumpLoader is a loader for entries that were fetched under other settings.
type dumpLoader struct {
	*loader
	trusts map[wire.View]*dumpTrust // by the number that a view has in the dump
	route  string                   // of the entries that come next
	count  int

	seed  maphash.Seed
	names map[uint64]struct{} // the hashes of those with new steps
}

func (l *dumpLoader) read(entry store.Entry) error {
	l.count++
	if route, isMark := bytes.CutPrefix(entry.Data, []byte(routeMark)); isMark {
		l.route = string(route)
	} else if text, isMark := bytes.CutPrefix(entry.Data, []byte(termsMark)); isMark {
		return l.readTerms(string(text))
	} else if trust := l.trustFor(entry); trust != nil {
		if entry.Data = trust.revise(entry); entry.Data != nil {
			return l.keep(entry)
		}
	}
	return nil
}

// readTerms matches the dump's views to those in force by their names.
func (l *dumpLoader) readTerms(text string) error {
	stored, current := routes.ParseStoredTerms(text), l.Routes.Current()
	if stored == nil {
		return errors.New("the settings in the dump are unreadable")
	}
	l.trusts[wire.AllViews].terms = stored.Terms
	for number, dumped := range stored.Views {
		if view := current.Named(dumped.Name); view != nil && view.StepsIn() != wire.AllViews && number != wire.AllViews {
			l.trusts[number] = newDumpTrust(view, dumped.Terms)
		}
	}
	return nil
}

// trustFor returns nil for an entry that is left out.
func (l *dumpLoader) trustFor(entry store.Entry) *dumpTrust {
	if key, _, ok := wire.CutKey(entry.Data); ok && key.View() != wire.AllViews && !key.IsAnswer() {
		if trust := l.trusts[key.View()]; trust != nil && trust.now.Terms.Of(entry.Name).Route == trust.terms.Of(entry.Name).Route {
			return trust
		}
	} else if privateRoute(l.Routes.Current().View, entry.Name) == l.route {
		return l.trusts[wire.AllViews]
	}
	return nil
}

func (l *dumpLoader) keep(entry store.Entry) error {
	before := l.steps
	kept, err := l.take(entry)
	if err != nil {
		return fmt.Errorf("entry %d of the dump: %w", l.count, err)
	} else if kept && l.journal != nil {
		l.journal.Append(entry.Name, entry.Data)
	}
	if l.steps > before {
		l.names[maphash.String(l.seed, string(entry.Name))] = struct{}{}
	}
	return nil
}

func (l *dumpLoader) hasLoaded(q wire.Question) bool {
	_, ok := l.names[maphash.String(l.seed, string(q.Name))]
	return ok
}
