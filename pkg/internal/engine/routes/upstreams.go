package routes

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Transport reaches other servers, as an upstream.Client does.
type Transport interface {
	iterate.Transport
	forward.Client
	Close()
}

// upstreams is one config's connections to other servers, and its groups of them.
type upstreams struct {
	options struct {
		client   upstream.Options
		iterator iterate.Options
	}
	client    Transport
	iterator  *iterate.Iterator
	groups    []group
	bootstrap *resolve.Resolver
}

// A group is an upstream group of the config, and the names that go to it.
type group struct {
	config.Group
	label string
	match string    // of a rule
	zone  wire.Name // of any other
	stub  bool

	authorities forward.Authorities // shared while groups are opened; may be nil
	matches     func(wire.Name) bool
	servers     *forward.Group
}

func groupsOf(cfg *config.Config, read *files) (groups []group) {
	for _, rule := range cfg.ForwardRules {
		groups = append(groups, group{Group: rule.Group, label: "forward rule " + rule.Match, match: rule.Match})
	}
	if len(read.resolvers) > 0 { // before the zones, so that one for "." takes its place
		system := cfg.NewGroup()
		for _, addr := range read.resolvers {
			system.Servers = append(system.Servers, config.Server{Host: addr.Addr().String(), Port: addr.Port()})
		}
		groups = append(groups, group{Group: system, label: "the servers of resolv_conf", zone: wire.Root})
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.ForwardZones)) {
		groups = append(groups, group{Group: cfg.ForwardZones[name], label: "forward zone " + name, zone: wire.MustName(name)})
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.StubZones)) {
		groups = append(groups, group{Group: cfg.StubZones[name], label: "stub zone " + name, zone: wire.MustName(name), stub: true})
	}
	return groups
}

func (b *Builder) connect(cfg *config.Config, read *files, old *upstreams) (_ *upstreams, err error) {
	if cfg.ResolvConf != "" && len(read.resolvers) == 0 {
		b.Logger.Warn("resolv_conf lists no nameserver, so only its search list applies and no name is forwarded on its account", "file", cfg.ResolvConf)
	}
	if err := dropOwnResolvers(cfg, read, b.IsOwn); err != nil {
		return nil, err
	}
	ups := &upstreams{client: cmp.Or(b.Transport, old.client), iterator: old.iterator, groups: groupsOf(cfg, read)}
	ups.options.client = upstream.Options{
		Sources: cfg.OutgoingIP, IPv4: cfg.UpstreamIPv4, IPv6: cfg.UpstreamIPv6,
		EDNSSize: uint16(cfg.EDNSBufferSize), MaxUDPSize: int(cfg.MaxUDPSize), Timeout: cfg.Timeout,
	}
	if opts := ups.options.client; b.Transport == nil && !reflect.DeepEqual(opts, old.options.client) {
		opts.Panics = b.Panics
		if ups.client, err = upstream.New(opts); err != nil {
			return nil, fmt.Errorf("outgoing_ip: %w", err)
		}
	}
	if ups.options.iterator = iteratorOptions(cfg); ups.client != old.client || !reflect.DeepEqual(ups.options, old.options) {
		ups.iterator = b.newIterator(ups, b.Cache)
	}
	if err := b.openGroups(ups, old.groups, forward.Authorities{}, cfg.DNSSEC); err != nil {
		b.disconnect(ups)
		return nil, err
	}
	ups.bootstrap = b.newBootstrap(cfg, ups)
	return ups, nil
}

// openGroups takes over the first of known that is the same.
func (b *Builder) openGroups(ups *upstreams, known []group, authorities forward.Authorities, dnssec bool) error {
	byLabel := map[string][]*forward.Group{}
	for _, g := range known {
		byLabel[g.label] = append(byLabel[g.label], g.servers)
	}
	find := func(ctx context.Context, host string) ([]netip.Addr, error) {
		return findServer(ctx, b.Current().upstreams.bootstrap, host)
	}
	for i := range ups.groups {
		g := &ups.groups[i]
		g.authorities = authorities
		if err := g.open(ups.client, find, b.IsOwn, dnssec); err != nil {
			return fmt.Errorf("%s: %w", g.label, err)
		} else if same := slices.IndexFunc(byLabel[g.label], g.servers.SameAs); same >= 0 {
			g.servers = byLabel[g.label][same]
		}
	}
	return nil
}

// disconnect closes the client of ups, unless the Set in force shares it.
func (b *Builder) disconnect(ups *upstreams) {
	if current := b.Current(); current == nil || current.upstreams.client != ups.client {
		ups.client.Close()
	}
}

func iteratorOptions(cfg *config.Config) iterate.Options {
	return iterate.Options{
		Roots: cfg.RootServers, IPv4: cfg.UpstreamIPv4, IPv6: cfg.UpstreamIPv6,
		QueryLocalhost: cfg.QueryLocalhost, Minimise: cfg.QNameMinimisation, MaxTTL: seconds(cfg.Cache.MaxTTL),
	}
}

func (b *Builder) newIterator(ups *upstreams, steps *cache.Cache) *iterate.Iterator {
	opts := ups.options.iterator
	opts.Transport, opts.Cache, opts.Panics = ups.client, steps, b.Panics
	return iterate.New(b.Context, opts)
}

// dropOwnResolvers skips our own addresses in resolv.conf, where they belong
// on a host that uses us. That it names no others is a loop, though.
func dropOwnResolvers(cfg *config.Config, read *files, own func(netip.AddrPort) bool) error {
	listed := len(read.resolvers)
	read.resolvers = slices.DeleteFunc(read.resolvers, func(addr netip.AddrPort) bool {
		return slices.Contains(cfg.Listen, addr) || own != nil && own(addr)
	})
	if _, replaced := cfg.ForwardZones["."]; listed > 0 && len(read.resolvers) == 0 && !replaced {
		return fmt.Errorf("resolv_conf: the only servers in %s are this resolver itself; name another file, or use search alone", cfg.ResolvConf)
	}
	return nil
}

func (g *group) open(client Transport, find func(context.Context, string) ([]netip.Addr, error), own func(netip.AddrPort) bool, dnssec bool) (err error) {
	opts := forward.Options{
		Strategy: forward.Strategy(g.Strategy), Timeout: g.Timeout, Retries: g.Retries,
		Validate: g.Validate && dnssec, Stub: g.stub,
		ServerName: g.ServerName, CAFile: g.CAFile, CAPath: g.CAPath, Verify: g.Verify,
		Resolve: find, Own: own, Authorities: g.authorities,
	}
	g.authorities = nil
	for _, server := range g.Servers {
		opts.Servers = append(opts.Servers, forward.Endpoint{Host: server.Host, Port: server.Port, Transport: forward.Transport(server.Transport), Path: server.Path})
	}
	if g.match != "" {
		if g.matches, err = forward.ParsePattern(g.match); err != nil {
			return err
		}
	}
	g.servers, err = forward.NewGroup(client, opts)
	return err
}

// table returns the table of the groups and of the delegations in local data.
func (u *upstreams) table(delegations []local.Delegation) resolve.Upstreams {
	var rules []resolve.Rule
	var zones []*resolve.Upstream
	for _, d := range delegations { // first, so that a group for the same zone takes its place
		zones = append(zones, &resolve.Upstream{Label: delegationLabel(d), Zone: d.Zone, Delegation: referralTo(d), Stub: true})
	}
	for _, g := range u.groups {
		up := &resolve.Upstream{Label: g.label, Zone: g.zone, Group: g.servers, Stub: g.stub, First: g.First, NoCache: !g.Cache, Validate: g.Validate}
		if g.match != "" {
			rules = append(rules, resolve.Rule{Match: g.matches, Upstream: up})
		} else {
			zones = append(zones, up)
		}
	}
	return resolve.NewUpstreams(rules, zones)
}

func delegationLabel(d local.Delegation) string { return "local delegation " + d.Zone.String() }

func referralTo(d local.Delegation) *scrub.Referral {
	referral := &scrub.Referral{NS: wire.NewRRset(d.Zone, wire.TypeNS, 0)}
	for _, host := range d.Servers {
		referral.NS.Data = append(referral.NS.Data, []byte(host))
	}
	for _, addr := range d.Addrs { // whose each is makes no difference
		referral.Glue = append(referral.Glue, wire.NewRRset(d.Servers[0], wire.TypeA, 0, addr.AsSlice()))
	}
	return referral
}

// newBootstrap returns the resolver that looks up forwarders' own names. It knows only the
// groups that have no such names, so that it can't need the server that it seeks.
func (b *Builder) newBootstrap(cfg *config.Config, ups *upstreams) *resolve.Resolver {
	const cacheSize = 1 << 20
	own := cache.New(cacheSize)
	direct := upstreams{groups: slices.DeleteFunc(slices.Clone(ups.groups), func(g group) bool {
		return slices.ContainsFunc(g.Servers, func(s config.Server) bool { _, isAddr := s.AddrPort(); return !isAddr })
	})}
	inflight := resolve.NewInflight() // apart, so that no flood keeps a forwarder from being found
	inflight.Limits.Configure(zonelimit.Policy{MaxInflight: cfg.MaxInflight})
	return resolve.New(resolve.Options{
		Inflight:  inflight,
		Cache:     own,
		Iterator:  b.newIterator(ups, own),
		Upstreams: direct.table(nil),
		LocalAddresses: func(q wire.Question) ([]netip.Addr, bool) {
			if step, ok := local.Localhost(q, wire.Now()); ok && len(step.Answer) > 0 {
				return step.Answer[0].Addrs(), true
			}
			return b.Current().Router.Resolver.LocalAddresses(q)
		},
		CacheRule: resolve.CacheRule{TTL: cacheRule(cfg, cfg.Cache.Rule()).TTL},
		Panics:    b.Panics,
	})
}

func findServer(ctx context.Context, bootstrap *resolve.Resolver, host string) (addrs []netip.Addr, err error) {
	defer bootstrap.Panics.Catch(&err)
	name, err := wire.ParseName(host)
	if err != nil {
		return nil, err
	}
	err = bootstrap.Run(ctx, bootstrap.Cache.Epoch(), func(task *resolve.Task) (err error) {
		if addrs, err = task.ServerAddresses(wire.NewQuestion(name, wire.TypeA)); err != nil {
			return err
		}
		more, err := task.ServerAddresses(wire.NewQuestion(name, wire.TypeAAAA))
		addrs = append(addrs, more...)
		return err
	})
	if len(addrs) > 0 {
		return addrs, nil
	}
	return nil, err
}

// GroupZones yields the forward and stub zones.
func (s *Set) GroupZones(yield func(wire.Name) bool) {
	for _, view := range s.all() {
		for _, g := range view.upstreams.groups {
			if !yield(g.zone) {
				return
			}
		}
	}
}

// A GroupStatus is the health of the servers of one upstream group.
type GroupStatus struct {
	Label   string
	Servers []forward.ServerStatus
}

// Groups describes the forward and stub groups in force.
func (s *Set) Groups() (status []GroupStatus) {
	listed := map[*forward.Group]bool{}
	for _, view := range s.all() {
		for _, g := range view.upstreams.groups {
			if listed[g.servers] {
				continue
			} else if listed[g.servers] = true; view != s.View {
				g.label += " of view " + view.name
			}
			status = append(status, GroupStatus{g.label, g.servers.Status()})
		}
	}
	return status
}
