package engine

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Reach is how the servers of one upstream group, or the root's, took one query each.
type Reach struct {
	Label   string
	Root    bool
	Servers []Contact
}

// A Contact is one query to one server.
type Contact struct {
	Server string
	Took   time.Duration
	Err    error
}

// CheckReach asks every upstream server at once, past all caches. It leaves out
// the root's if every name is forwarded.
func (e *Engine) CheckReach(ctx context.Context) []Reach {
	current := e.current.Load()
	cfg, links := current.cfg, current.links
	groups := slices.Clone(links.groups)
	iterates := !slices.ContainsFunc(groups, func(g group) bool { return g.zone == wire.Root && !g.First })
	if iterates {
		groups = append(groups, rootGroup(cfg))
	}
	finder := e.newFinder(cfg, links)
	find := func(ctx context.Context, host string) ([]netip.Addr, error) { return findServer(ctx, finder, host) }
	reaches := make([]Reach, len(groups))
	var asking sync.WaitGroup
	for i, g := range groups {
		reaches[i] = Reach{g.label, iterates && i == len(groups)-1, make([]Contact, len(g.Servers))}
		for j, server := range g.Servers {
			alone := g
			alone.Servers, alone.Retries = []config.Server{server}, 0
			asking.Go(func() {
				start := time.Now()
				err := alone.open(links.client, find, e.opts.Own, false)
				if err == nil {
					_, _, err = alone.servers.Ask(ctx, wire.NewQuestion(g.apex(), wire.TypeSOA), start.Add(resolve.Timeout))
				}
				reaches[i].Servers[j] = Contact{server.String(), time.Since(start), err}
			})
		}
	}
	asking.Wait()
	return reaches
}

// apex returns a name that the group's servers should know of.
func (g *group) apex() wire.Name {
	if g.match == "" {
		return g.zone
	}
	if name, err := wire.ParseName(strings.TrimPrefix(g.match, "*.")); err == nil {
		return name
	}
	return wire.Root
}

func rootGroup(cfg *config.Config) group {
	roots := group{Group: cfg.NewGroup(), label: "the root servers", zone: wire.Root, stub: true}
	addrs := cfg.RootServers
	if len(addrs) == 0 {
		addrs = iterate.RootHints()
	}
	for _, addr := range addrs {
		if addr.Addr().Is4() && cfg.UpstreamIPv4 || addr.Addr().Is6() && cfg.UpstreamIPv6 {
			roots.Servers = append(roots.Servers, config.Server{Host: addr.Addr().String(), Port: addr.Port()})
		}
	}
	return roots
}
