// Package route decides who answers each name, and follows CNAME chains.
//
// A Router never changes. A reload, or a change of a script or zone, builds a
// new one and swaps it in.
package route

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"reflect"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Router holds the routes.
type Router struct {
	View     wire.View
	ViewName string

	Scripts      *script.Engine
	Local        *local.Data
	Leases       *local.Records // may be nil; apart from Local, so that no host can pose as one of our servers
	Blocking     *block.Blocker // nil for none
	Search       forward.Search
	SpecialZones bool
	Resolver     *resolve.Resolver

	RebindProtection bool
	DNS64            netip.Prefix // the zero value for none

	RejectBogus bool
	// TimeServers lists the names that resolve even if signatures seem out of
	// date, since it may be our clock that is, and that they are needed to set.
	TimeServers map[wire.Name]struct{}
	Logger      *slog.Logger
}

// A Request is a question and the terms on which it is to be answered.
type Request struct {
	wire.Question
	DNSSECOK  bool
	LocalOnly bool // only scripts and local data answer
}

// ErrNotLocal is the failure of a LocalOnly request for a name that isn't.
var ErrNotLocal = errors.New("the name is not in local data")

// LocalAnswer returns the step that local zones, records and leases give, if it is theirs to answer.
func (r *Router) LocalAnswer(q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	if step, ok := r.Leases.AnswerBehind(r.Local, q, now); ok {
		return step, true
	}
	return r.Local.Answer(q, r.Resolver.Upstreams.Zone(q.AuthorityName()), now)
}

// LocalDiffers reports whether local data answers q otherwise under two Routers.
func (r *Router) LocalDiffers(other *Router, q wire.Question) bool {
	a, isLocal := r.LocalAnswer(q, 0)
	b, isLocalThere := other.LocalAnswer(q, 0)
	return isLocal != isLocalThere || isLocal && !reflect.DeepEqual(a, b)
}

// step routes one name. The first route that yields an answer wins.
func (c *chainState) step(q wire.Question, maySearch bool) (wire.AnswerStep, error) {
	now := c.task.Second()
	if step, ok, err := c.script(q, now); ok || err != nil {
		return step, err
	}
	if step, ok := local.Localhost(q, now); ok {
		return c.afterAlias(q, c.markLocal(q, step, "localhost")), nil
	}
	if step, ok := c.LocalAnswer(q, now); ok {
		c.task.LocalNames = append(c.task.LocalNames, q.Name)
		return c.markLocal(q, step, "local data"), nil
	}
	if c.LocalOnly || q.Class != wire.ClassIN {
		return wire.AnswerStep{}, ErrNotLocal
	}
	if c.Blocking != nil && !c.policy.final {
		return c.filter(q, now, maySearch)
	}
	return c.routeExternal(q, now, maySearch)
}

// routeExternal is the routes that come after blocking.
func (c *chainState) routeExternal(q wire.Question, now wire.Time, maySearch bool) (wire.AnswerStep, error) {
	if maySearch && c.Searchable(q.Name) {
		if step, ok, err := c.search(q, now); ok || err != nil {
			return step, err
		}
	}
	if step, ok := c.reverse64(q, now); ok {
		return c.markLocal(q, step, "DNS64"), nil
	}
	up := c.Resolver.Upstreams.For(q)
	if c.specialZonesApply(q.Name, up) {
		if step, ok := local.Special(q, now); ok {
			return c.afterAlias(q, c.markLocal(q, step, "special zone")), nil
		}
	}
	c.traceRoute(q, up.Label)
	step, err := c.task.Lookup(q, up)
	if step.Route = up.Route(); err == nil && step.Status == wire.Bogus {
		err = c.refuseBogus(q, &step)
	}
	if c.RebindProtection && err == nil {
		step = c.stopRebinding(q, up, step)
	}
	return step, err
}

func (c *chainState) script(q wire.Question, now wire.Time) (wire.AnswerStep, bool, error) {
	if q.Class != wire.ClassIN || !c.Scripts.Covers(q.Name) {
		return wire.AnswerStep{}, false, nil
	}
	scripts, asker, onlyFor := c.Scripts, script.Asker{View: c.ViewName, Client: c.task.Client}, netip.Addr{}
	if asker.Shared = !scripts.MayReadClient(q.Name); !asker.Shared {
		onlyFor = asker.Client
	}
	step, ok, err := c.task.RunScript(q, c.View, onlyFor, func(ctx context.Context) (wire.AnswerStep, bool, error) {
		return scripts.Answer(script.WithAsker(ctx, asker), q, now)
	})
	if async.Pending(err) {
		return step, false, err
	}
	if ok || err != nil {
		step.Route = wire.RouteScript
		c.traceRoute(q, "script")
	} else {
		c.traceRoute(q, "the script returned nil")
		// It may answer the next time, so what the other routes say is kept no longer than its results.
		c.capExpiry(step.Expires)
	}
	return step, ok, err
}

func (c *chainState) markLocal(q wire.Question, step wire.AnswerStep, source string) wire.AnswerStep {
	c.traceRoute(q, source)
	step.Route = wire.RouteLocal
	return step
}

func (c *chainState) traceRoute(q wire.Question, route string) {
	if t := c.task.Trace(); t != nil {
		t.Notef(trace.Route, "%s: %s", q, route)
	}
}

// specialZonesApply reports whether a special zone comes before up, the upstream of name.
func (r *Router) specialZonesApply(name wire.Name, up *resolve.Upstream) bool {
	upstreams := &r.Resolver.Upstreams
	return r.SpecialZones && (upstreams.IsRoot(up) || local.NeverForwarded(name) && up == upstreams.For(anyName))
}

// Searchable is false for a name that must not reach other servers with a
// suffix either. A host may still be called "onion".
func (r *Router) Searchable(name wire.Name) bool {
	return !r.SpecialZones || !local.NeverForwarded(name.Parent())
}
