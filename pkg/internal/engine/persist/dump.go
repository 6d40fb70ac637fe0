package persist

import (
	"bytes"
	"fmt"
	"io"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// routeMark starts an entry of a dump that names the route of those after it. No name starts so.
const routeMark = "\xff"

// privateRoute names the rule or zone that takes a name away from the public
// tree, if any. What one route has said of a name is not true of another.
func privateRoute(set *routes.Set, name wire.Name) string {
	up := set.Router.Resolver.Upstreams.For(wire.NewQuestion(name, wire.TypeA))
	if route := up.Route(); route == wire.RouteRule || route == wire.RouteForwardZone {
		return up.Label
	}
	return ""
}

// Dump writes the cache in a form that LoadDump reads, and counts the entries.
func (c *Cache) Dump(w io.Writer) (count int, err error) {
	<-c.loaded
	current, marked := c.Routes.Current(), ""
	_, err = store.WriteDump(w, func(yield func(store.Entry) bool) {
		for entry := range c.entries {
			if route := privateRoute(current, entry.Name); route != marked {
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

// LoadDump adds to the cache what is still good in a dump and has the same route
// here, and counts it. A dump that is not whole changes nothing.
func (c *Cache) LoadDump(r io.Reader) (int, error) {
	var entries []store.Entry // read first, so that a slow sender holds up no other change
	err := store.ReadDump(r, func(entry store.Entry) error {
		entries = append(entries, entry)
		return nil
	})
	if err != nil {
		return 0, err
	}
	c.Mu.Lock()
	defer c.Mu.Unlock()
	l, current, marked := c.newLoader(), c.Routes.Current(), ""
	for i, entry := range entries {
		if route, isMark := bytes.CutPrefix(entry.Data, []byte(routeMark)); isMark {
			marked = string(route)
			continue
		} else if privateRoute(current, entry.Name) != marked {
			continue
		}
		kept, err := l.take(entry)
		if err != nil {
			return l.steps, fmt.Errorf("entry %d of the dump: %w", i+1, err)
		} else if kept && c.journal != nil {
			c.journal.Append(entry.Name, entry.Data)
		}
	}
	c.Routes.Cache.FlushAnswers(cache.Everything) // they may rest on steps that the dump has replaced
	l.pack()
	return l.steps, nil
}
