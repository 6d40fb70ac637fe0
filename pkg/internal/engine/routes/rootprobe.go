package routes

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	rootProbeTimeout = 2500 * time.Millisecond
	rootProbeLead    = 700 * time.Millisecond // that one server has before all are asked
)

// A RootProber checks that the servers for "." can be reached: its forwarders, else the root servers.
type RootProber struct {
	config    *config.Config
	upstreams *upstreams
	servers   []config.Server
	groups    []*forward.Group // one for each server
	favourite atomic.Int64     // the index of the last to answer
}

// RootProber returns a prober for the routes in force, which is old if that still fits. old may be nil.
func (b *Builder) RootProber(old *RootProber) *RootProber {
	current := b.Current()
	cfg, ups := current.Config, current.upstreams
	if old != nil && old.config == cfg && old.upstreams == ups {
		return old
	}
	p := &RootProber{config: cfg, upstreams: ups}
	bootstrap := b.newBootstrap(cfg, ups)
	find := func(ctx context.Context, host string) ([]netip.Addr, error) { return findServer(ctx, bootstrap, host) }
	for _, g := range groupsForRoot(cfg, ups.groups) {
		for _, server := range g.Servers {
			alone := g
			alone.Servers, alone.Retries = []config.Server{server}, 0
			if alone.open(ups.client, find, b.IsOwn, false) == nil { // else it can't answer
				p.servers, p.groups = append(p.servers, server), append(p.groups, alone.servers)
			}
		}
	}
	p.favourite.Store(rand.Int64N(int64(max(1, len(p.groups)))))
	return p
}

// groupsForRoot returns the groups that a name outside all configured zones may go to.
func groupsForRoot(cfg *config.Config, groups []group) []group {
	i := slices.IndexFunc(groups, func(g group) bool { return g.match == "*." })
	for j := len(groups) - 1; i < 0 && j >= 0; j-- { // a forward zone takes the place of resolv_conf
		if groups[j].match == "" && groups[j].zone == wire.Root {
			i = j
		}
	}
	switch {
	case i < 0:
		return []group{rootGroup(cfg)}
	case groups[i].First:
		return []group{groups[i], rootGroup(cfg)}
	}
	return groups[i : i+1]
}

// SameServers reports whether what other has found holds for p too. other may be nil.
func (p *RootProber) SameServers(other *RootProber) bool {
	return other != nil && slices.Equal(p.servers, other.servers)
}

// Probe returns nil as soon as a server answers. While the last one to answer
// goes on doing so, it costs one query.
func (p *RootProber) Probe(ctx context.Context) (err error) {
	if len(p.groups) == 0 {
		return errors.New("there is no server to ask")
	}
	deadline := time.Now().Add(rootProbeTimeout)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan error, 1+len(p.groups))
	ask := func(i int) {
		_, _, err := p.groups[i].Ask(ctx, wire.NewQuestion(wire.Root, wire.TypeSOA), deadline)
		if err == nil && ctx.Err() == nil {
			p.favourite.Store(int64(i))
		}
		results <- err
	}
	go ask(int(p.favourite.Load()))
	pending := len(p.groups)
	select {
	case err = <-results:
		if err == nil {
			return nil
		}
	case <-time.After(rootProbeLead):
		pending++
	}
	for i := range p.groups {
		go ask(i)
	}
	for range pending {
		if err = <-results; err == nil {
			break
		}
	}
	return err
}
