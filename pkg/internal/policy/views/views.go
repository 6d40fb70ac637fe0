// Package views gives each client its routes, and tells which answers are the
// same for all clients, so that the caches hold those once.
package views

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/gaissmai/bart"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A View is some clients and their routes.
type View struct {
	Router    *route.Router
	Clients   []netip.Prefix
	ClientIDs []string
}

// A Table never changes, and is safe for concurrent use.
type Table struct {
	Default *route.Router

	routers     []*route.Router // the default first
	byNumber    [wire.LastView + 1]*route.Router
	byPrefix    bart.Table[*route.Router]
	byClientID  map[string]*route.Router
	allSearched forward.Search
	anyDNS64    bool
	differences
}

// New returns the table of the default routes and of further views. lists has the sources of them all.
func New(defaults *route.Router, lists *block.Blocker, views ...View) *Table {
	t := &Table{Default: defaults, routers: []*route.Router{defaults}, byClientID: map[string]*route.Router{}}
	for _, view := range views {
		t.routers, t.byNumber[view.Router.View] = append(t.routers, view.Router), view.Router
		for _, prefix := range view.Clients {
			t.byPrefix.Insert(prefix, view.Router)
		}
		for _, id := range view.ClientIDs {
			t.byClientID[strings.ToLower(id)] = view.Router
		}
	}
	for _, router := range t.routers {
		t.anyDNS64 = t.anyDNS64 || router.DNS64.IsValid()
		t.allSearched.Ndots = max(t.allSearched.Ndots, router.Search.Ndots)
		for _, suffix := range router.Search.Suffixes {
			if !slices.Contains(t.allSearched.Suffixes, suffix) {
				t.allSearched.Suffixes = append(t.allSearched.Suffixes, suffix)
			}
		}
	}
	t.differences = differencesOf(t.routers, lists)
	return t
}

// Several reports whether there is a view beside the default.
func (t *Table) Several() bool { return len(t.routers) > 1 }

// All returns the routes of each view, the default first. They must not be changed.
func (t *Table) All() []*route.Router { return t.routers }

// Of returns a client's routes: those of the view that names its ID, else of the
// one with the longest prefix that holds it, else the default.
func (t *Table) Of(client wire.Client) *route.Router {
	if !t.Several() {
		return t.Default
	}
	if client.ID != "" {
		if router := t.byClientID[strings.ToLower(client.ID)]; router != nil {
			return router
		}
	}
	router, _ := t.byPrefix.Lookup(client.Addr.Addr().WithZone(""))
	return cmp.Or(router, t.Default)
}

// Numbered returns the routes of a view, or the default for a number that none has.
func (t *Table) Numbered(view wire.View) *route.Router { return cmp.Or(t.byNumber[view], t.Default) }

// AllSearched returns a search list that has the candidates of every view.
func (t *Table) AllSearched() forward.Search { return t.allSearched }

// AnyDNS64 reports whether a view synthesises addresses.
func (t *Table) AnyDNS64() bool { return t.anyDNS64 }

// HasClass reports whether any view has local data of a class.
func (t *Table) HasClass(class wire.Class) bool {
	return slices.ContainsFunc(t.routers, func(r *route.Router) bool { return r.Local.HasClass(class) })
}
