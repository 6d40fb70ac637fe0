package routes

import (
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/fleet"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// sharedParts makes each part of a Set's routers once, for all the views whose settings for it agree.
type sharedParts struct {
	*Builder
	set       *Set
	stored    []*zonefile.Zone
	validator *dnssec.Validator

	blockers  memo[*block.Blocker]
	locals    memo[*local.Data]
	resolvers memo[*View]
}

// A memo holds what was made for each key.
type memo[T any] map[any]T

func (m *memo[T]) get(key any, create func() (T, error)) (value T, err error) {
	value, known := (*m)[key]
	if !known {
		if value, err = create(); *m == nil {
			*m = memo[T]{}
		}
		(*m)[key] = value
	}
	return value, err
}

func (p *sharedParts) blocking(view *View) *block.Blocker {
	blocker, _ := p.blockers.get(hashOf(view.selection()), func() (*block.Blocker, error) { return p.set.lists.Select(view.selection()), nil })
	return blocker
}

func (p *sharedParts) local(view *View) (*local.Data, error) {
	read := view.files
	return p.locals.get([2]any{read.zonesSource(), read.recordsSource}, func() (*local.Data, error) {
		p.set.zones = append(p.set.zones, read.zones...)
		return local.Build(local.Options{Zones: p.mergeZones(read.zones, p.stored), Records: read.records, Override: p.set.Config.LocalRecordsOverride})
	})
}

// resolver returns a view's resolver with its terms, and under which number it files its steps.
// The default view must be first.
func (p *sharedParts) resolver(view *View) (*resolve.Resolver, TermsTable, wire.View) {
	delegations := view.Router.Local.Delegations()
	first, _ := p.resolvers.get([2]any{view.upstreams, hashOf(delegations)}, func() (*View, error) { return view, nil })
	if first != view {
		return first.Router.Resolver, first.Terms, first.stepsIn
	}
	cfg, defaults, stepsIn := p.set.Config, p.set.View, wire.AllViews
	opts := resolve.Options{
		Cache:            p.Cache,
		Iterator:         view.upstreams.iterator,
		Upstreams:        view.upstreams.table(delegations),
		LocalAddresses:   addressesIn(defaults.Router.Local), // no view's own data may lead the fetches of several
		Validator:        p.validator,
		NoSynthesis:      NameSet(cfg.AggressiveNSECExcept),
		CacheRule:        cacheRule(cfg, cfg.Cache.Rule()),
		Subnets:          resolve.SubnetPolicy{Zones: NameSet(cfg.ECS.Zones), IPv4Bits: uint8(cfg.ECS.IPv4Prefix), IPv6Bits: uint8(cfg.ECS.IPv6Prefix), Private: cfg.ECS.Private},
		Rules:            map[wire.Name]resolve.CacheRule{},
		RenewDelegations: cfg.Cache.Prefetch,
		Inflight:         p.Inflight,
		Panics:           p.Panics,
	}
	for zone, rule := range cfg.Cache.Rules {
		opts.Rules[wire.MustName(zone)] = cacheRule(cfg, rule)
	}
	if view != defaults {
		stepsIn, opts.Common = view.number, defaults.Router.Resolver
		opts.Cache = p.Cache.In(stepsIn)
		opts.Iterator = p.newIterator(view.upstreams, opts.Cache)
	} else if cfg.DNSSEC && cfg.AggressiveNSEC {
		opts.NSECCache = p.NSECCache
	}
	r := resolve.New(opts)
	terms := termsOf(cfg, r, view.upstreams.groups, delegations)
	if common, commonTerms := opts.Common, defaults.Terms; common != nil {
		r.IsCommon = func(q wire.Question) bool {
			return terms.fingerprint(q) == commonTerms.fingerprint(q) && r.Upstreams.For(q).Group == common.Upstreams.For(q).Group
		}
	}
	if node := p.set.Fleet; node != nil {
		r.Shared = fleet.Client{Node: node, Cache: opts.Cache, Fingerprint: terms.fingerprint}
	}
	return r, terms, stepsIn
}

func addressesIn(data *local.Data) func(wire.Question) ([]netip.Addr, bool) {
	return func(q wire.Question) ([]netip.Addr, bool) {
		step, ok := data.Answer(q, wire.Root, wire.Now())
		if set := wire.FindType(step.Answer, q.Type); set != nil {
			return set.Addrs(), true
		}
		return nil, ok
	}
}
