package views

import (
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// differences holds, for each part of the routes, one router for each way in which
// it is set other than the default's. A part that all views have alike costs a miss nothing.
type differences struct {
	blocking, local, upstreams []*route.Router
	lists                      *block.Blocker
	search, dns64, rebinding   bool
}

func differencesOf(routers []*route.Router, lists *block.Blocker) differences {
	distinct := func(part func(*route.Router) any) (others []*route.Router) {
		seen := map[any]bool{part(routers[0]): true}
		for _, r := range routers {
			if !seen[part(r)] {
				seen[part(r)], others = true, append(others, r)
			}
		}
		return others
	}
	d := differences{
		lists:     lists,
		blocking:  distinct(func(r *route.Router) any { return r.Blocking }),
		local:     distinct(func(r *route.Router) any { return [2]any{r.Local, r.Resolver} }), // a forward zone hides a local one above it
		upstreams: distinct(func(r *route.Router) any { return r.Resolver }),
		search:    distinct(func(r *route.Router) any { return fmt.Sprint(r.Search) }) != nil,
		dns64:     distinct(func(r *route.Router) any { return r.DNS64 }) != nil,
	}
	// What counts as private depends on the prefix of DNS64, and what as public on the upstreams.
	d.rebinding = distinct(func(r *route.Router) any { return r.RebindProtection }) != nil ||
		routers[0].RebindProtection && (d.dns64 || d.upstreams != nil)
	return d
}

// OwnerOf returns whose a chain is that router has made for q: that of all views
// if each would have made the same, else only the router's. In doubt it is the latter.
func (t *Table) OwnerOf(router *route.Router, q wire.Question, chain []wire.AnswerStep) wire.View {
	if !t.Several() {
		return wire.AllViews
	}
	if t.search && t.allSearched.Candidates(q.Name) != nil {
		return router.View
	}
	for _, candidate := range router.Search.Candidates(q.Name) {
		if t.dns64 || t.rebinding || t.mayDiffer(wire.NewQuestion(candidate, q.Type)) {
			return router.View
		}
	}
	for i := range chain {
		if t.mayDiffer(q) || (t.dns64 || t.rebinding && router.DNS64.IsValid()) && route.ConcernsDNS64(q, &chain[i], router) || t.rebinding && t.concernsRebinding(&chain[i]) {
			return router.View
		}
		q.Name, _ = chain[i].Alias(q.Type)
	}
	return wire.AllViews
}

func (t *Table) mayDiffer(q wire.Question) bool {
	if q.Type == wire.TypeAAAA && t.Default.DNS64.IsValid() && t.mayDiffer(wire.NewQuestion(q.Name, wire.TypeA)) {
		return true
	}
	first := t.Default
	return first.Scripts.Covers(q.Name) || // which may read the view
		slices.ContainsFunc(t.upstreams, func(r *route.Router) bool { return !r.Resolver.IsCommon(q) }) ||
		slices.ContainsFunc(t.local, func(r *route.Router) bool { return first.LocalDiffers(r, q) }) ||
		t.blocking != nil && t.lists.Mentions(q) &&
			slices.ContainsFunc(t.blocking, func(r *route.Router) bool { return first.Blocking.DiffersFrom(r.Blocking, q) })
}

func (t *Table) concernsRebinding(step *wire.AnswerStep) bool {
	return slices.ContainsFunc(t.routers, func(r *route.Router) bool { return r.RebindProtection && r.ConcernsRebinding(step) })
}
