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
	dump, err := store.ReadDump(r, c.Data) // first, so that a slow sender holds up no other change
	if err != nil {
		return 0, err
	}
	defer dump.Close()
	c.Mu.Lock()
	defer c.Mu.Unlock()
	l, current, marked, number := c.newLoader(), c.Routes.Current(), "", 0
	err = dump.Each(func(entry store.Entry) error {
		number++
		if route, isMark := bytes.CutPrefix(entry.Data, []byte(routeMark)); isMark {
			marked = string(route)
			return nil
		} else if privateRoute(current, entry.Name) != marked {
			return nil
		}
		kept, err := l.take(entry)
		if err == nil && kept && c.journal != nil {
			c.journal.Append(entry.Name, entry.Data)
		}
		return err
	})
	if err != nil {
		return l.steps, fmt.Errorf("entry %d of the dump: %w", number, err)
	}
	c.Routes.Cache.FlushAnswers(cache.Everything) // they may rest on steps that the dump has replaced
	l.pack()
	return l.steps, nil
}
