package routes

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

// A GroupProbe is how the servers of one upstream group, or the root's, took one query each.
type GroupProbe struct {
	Label   string
	Root    bool
	Servers []ServerProbe
}

// A ServerProbe is one query to one server.
type ServerProbe struct {
	Server string
	Took   time.Duration
	Err    error
}

// Probe asks every upstream server at once, past all caches. It leaves out
// the root's if every name is forwarded.
func (b *Builder) Probe(ctx context.Context) []GroupProbe {
	current := b.Current()
	cfg, ups := current.Config, current.upstreams
	groups := slices.Clone(ups.groups)
	iterates := !slices.ContainsFunc(groups, func(g group) bool { return g.zone == wire.Root && !g.First })
	if iterates {
		groups = append(groups, rootGroup(cfg))
	}
	bootstrap := b.newBootstrap(cfg, ups)
	find := func(ctx context.Context, host string) ([]netip.Addr, error) { return findServer(ctx, bootstrap, host) }
	probes := make([]GroupProbe, len(groups))
	var asking sync.WaitGroup
	for i, g := range groups {
		probes[i] = GroupProbe{g.label, iterates && i == len(groups)-1, make([]ServerProbe, len(g.Servers))}
		for j, server := range g.Servers {
			alone := g
			alone.Servers, alone.Retries = []config.Server{server}, 0
			asking.Go(func() {
				start := time.Now()
				err := alone.open(ups.client, find, b.IsOwn, false)
				if err == nil {
					_, _, err = alone.servers.Ask(ctx, wire.NewQuestion(g.apex(), wire.TypeSOA), start.Add(resolve.Timeout))
				}
				probes[i].Servers[j] = ServerProbe{server.String(), time.Since(start), err}
			})
		}
	}
	asking.Wait()
	return probes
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
