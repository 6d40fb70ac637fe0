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
	Scripts      *script.Engine
	ScriptTTL    wire.Time // how long a script's verdict may be reused
	Local        *local.Data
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

// link routes one name. The first route that yields an answer wins.
func (c *chase) link(q wire.Question, maySearch bool) (wire.Link, error) {
	now := c.task.Second()
	if link, ok, err := c.script(q, now); ok || err != nil {
		return link, err
	}
	if link, ok := local.Localhost(q, now); ok {
		return c.afterAlias(q, c.ours(q, link, "localhost")), nil
	}
	if link, ok := c.Local.Answer(q, c.Resolver.Upstreams.Zone(q.Home()), now); ok {
		return c.ours(q, link, "local data"), nil
	}
	if c.LocalOnly || q.Class != wire.ClassIN {
		return wire.Link{}, ErrNotLocal
	}
	if c.Blocking != nil && !c.policy.settled {
		return c.filter(q, now, maySearch)
	}
	return c.outside(q, now, maySearch)
}

// outside is the routes that come after blocking.
func (c *chase) outside(q wire.Question, now wire.Time, maySearch bool) (wire.Link, error) {
	if maySearch && c.Searchable(q.Name) {
		if link, ok, err := c.search(q, now); ok || err != nil {
			return link, err
		}
	}
	if link, ok := c.reverse64(q, now); ok {
		return c.ours(q, link, "DNS64"), nil
	}
	up := c.Resolver.Upstreams.For(q)
	if c.specialZonesApply(q.Name, up) {
		if link, ok := local.Special(q, now); ok {
			return c.afterAlias(q, c.ours(q, link, "special zone")), nil
		}
	}
	c.note(q, up.Label)
	link, err := c.task.Lookup(q, up)
	if link.Route = up.Route(); err == nil && link.Status == wire.Bogus {
		err = c.refuseBogus(q, &link)
	}
	if c.RebindProtection && err == nil {
		link = c.stopRebinding(q, up, link)
	}
	return link, err
}

func (c *chase) script(q wire.Question, now wire.Time) (wire.Link, bool, error) {
	if q.Class != wire.ClassIN || !c.Scripts.Covers(q.Name) {
		return wire.Link{}, false, nil
	}
	scripts := c.Scripts
	link, ok, err := c.task.RunScript(q, func(ctx context.Context) (wire.Link, bool, error) { return scripts.Answer(ctx, q, now) })
	if async.Pending(err) {
		return link, false, err
	}
	if ok || err != nil {
		link.Route = wire.RouteScript
		c.note(q, "script")
	} else {
		c.note(q, "the script returned nil")
		// It may answer the next time, so what the other routes say is kept no longer than its results.
		c.limit(now + c.ScriptTTL)
	}
	return link, ok, err
}

func (c *chase) ours(q wire.Question, link wire.Link, source string) wire.Link {
	c.note(q, source)
	link.Route = wire.RouteLocal
	return link
}

func (c *chase) note(q wire.Question, route string) {
	if t := c.task.Trace(); t != nil {
		t.Notef(trace.Route, "%s: %s", q, route)
	}
}
