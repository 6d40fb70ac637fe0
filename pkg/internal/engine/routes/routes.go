// Package routes builds the routes that answer queries from the config, the files
// that it names and the stored data. A Set never changes; a change makes a new one.
package routes

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/fleet"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A Set is one immutable set of routes, with what it was built from.
type Set struct {
	Config *config.Config
	Router *route.Router
	Fleet  *fleet.Node // nil for none
	Terms  TermsTable

	storedScripts map[wire.Name][]byte
	ntas          []store.NTA
	files         *files
	upstreams     *upstreams
	fixedHash     []byte
	zones         []*zonefile.Zone // of the config, and all that are stored
}

// A Builder makes Sets, and holds what outlives each of them.
type Builder struct {
	Context   context.Context // ends all work in the background
	Cache     *cache.Cache
	NSECCache *dnssec.NSECCache
	RootKeys  *dnssec.AnchorTracker
	Inflight  *resolve.Inflight
	Panics    *logging.PanicCounter
	Logger    *slog.Logger
	// IsOwn reports whether we listen on an address, which is then never asked. It may be nil.
	IsOwn func(netip.AddrPort) bool
	// Transport, if not nil, takes the place of the network.
	Transport Transport
	// Serving is for a daemon, which refreshes its lists. NoLists is for a command that answers nobody.
	Serving, NoLists bool

	OnKeyRoll      func(events []string)
	OnSourceChange func(cache.Match) // a list or a script file has changed under the Set in force
	FleetNode      func(cfg *config.Config) (*fleet.Node, error)

	current atomic.Pointer[Set]
}

// Current returns the Set in force, or nil before the first.
func (b *Builder) Current() *Set { return b.current.Load() }

// Freeze stops the refreshing of the lists that next will replace, so that the two can be compared.
func (b *Builder) Freeze(next *Set) {
	if old := b.blocker(); old != next.files.blocker {
		old.Stop()
	}
}

// Refresh starts that of the lists in force, unless they are those of old, which may be nil.
func (b *Builder) Refresh(old *Set) {
	if blocker := b.blocker(); blocker != nil && b.Serving && (old == nil || old.files.blocker != blocker) {
		blocker.Start(b.Context)
	}
}

// Install puts a Set in force. The connections of the one before it stay open
// until wait returns, for the resolutions that still use them.
func (b *Builder) Install(next *Set) (wait func()) {
	old := b.current.Swap(next)
	b.Inflight.Limits.Configure(limitPolicy(next.Config))
	return func() {
		if old != nil && old.upstreams.client != next.upstreams.client {
			select {
			case <-time.After(resolve.Timeout):
			case <-b.Context.Done():
			}
			old.upstreams.client.Close()
		}
	}
}

// Discard releases a Set that was never in force.
func (b *Builder) Discard(s *Set) { b.disconnect(s.upstreams) }

// Close releases the Set in force.
func (b *Builder) Close() {
	if s := b.Current(); s != nil {
		s.files.blocker.Stop()
		s.upstreams.client.Close()
	}
}

// SearchList returns the suffixes in force, which must not be changed.
func (s *Set) SearchList() []wire.Name { return s.files.search.Suffixes }

// HasZone reports whether a local zone has the name.
func (s *Set) HasZone(name wire.Name) bool {
	return slices.ContainsFunc(s.zones, func(zone *zonefile.Zone) bool { return zone.Name == name })
}

// NTAs returns the negative trust anchors in force, which must not be changed.
func (s *Set) NTAs() []store.NTA { return s.ntas }

// ConfiguredZones returns the local zones of the config in canonical order, which must not be changed.
func (s *Set) ConfiguredZones() []*zonefile.Zone { return s.files.zones }

// Build reads the files that cfg names, and builds its Set. What is unchanged it
// takes over from the Set in force.
func (b *Builder) Build(cfg *config.Config, stored store.Contents) (*Set, error) {
	var previous *files
	if current := b.Current(); current != nil {
		previous = current.files
	}
	read, err := readFiles(cfg, previous)
	if err != nil {
		return nil, err
	}
	if read.blocker, err = b.openBlocker(cfg); err != nil {
		return nil, err
	}
	ups, err := b.connect(cfg, read)
	if err != nil {
		return nil, err
	}
	next, err := b.build(cfg, read, ups, stored)
	if err != nil {
		b.disconnect(ups)
	}
	return next, err
}

// Rebuild is Build with the files and the connections of the Set in force.
func (b *Builder) Rebuild(cfg *config.Config, stored store.Contents) (*Set, error) {
	return b.build(cfg, b.Current().files, b.Current().upstreams, stored)
}

func (b *Builder) build(cfg *config.Config, read *files, ups *upstreams, stored store.Contents) (*Set, error) {
	data, err := local.Build(local.Options{Zones: b.mergeZones(read.zones, stored.Zones), Records: read.records, Override: cfg.LocalRecordsOverride})
	if err != nil {
		return nil, err
	}
	storedScripts, delegations := storedInForce(cfg, stored.Scripts), data.Delegations()
	scripts, err := b.loadScripts(cfg, read.scripts, storedScripts)
	if err != nil {
		return nil, err
	}
	validator, err := b.newValidator(cfg, stored.NTAs)
	if err != nil {
		return nil, err
	}
	node, err := b.FleetNode(cfg)
	if err != nil {
		return nil, err
	}
	opts := resolve.Options{
		Cache:            b.Cache,
		Iterator:         ups.iterator,
		Upstreams:        ups.table(delegations),
		Validator:        validator,
		NoSynthesis:      NameSet(cfg.AggressiveNSECExcept),
		CacheRule:        cacheRule(cfg, cfg.Cache.Rule()),
		Rules:            map[wire.Name]resolve.CacheRule{},
		RenewDelegations: cfg.Cache.Prefetch,
		Inflight:         b.Inflight,
		Panics:           b.Panics,
	}
	opts.LocalAddresses = func(q wire.Question) ([]netip.Addr, bool) {
		step, ok := data.Answer(q, wire.Root, wire.Now())
		if set := wire.FindType(step.Answer, q.Type); set != nil {
			return set.Addrs(), true
		}
		return nil, ok
	}
	if cfg.DNSSEC && cfg.AggressiveNSEC {
		opts.NSECCache = b.NSECCache
	}
	for zone, rule := range cfg.Cache.Rules {
		opts.Rules[wire.MustName(zone)] = cacheRule(cfg, rule)
	}
	resolver := resolve.New(opts)
	terms := termsOf(cfg, resolver, ups.groups, delegations)
	if node != nil {
		resolver.Shared = fleet.Client{Node: node, Fingerprint: terms.fingerprint}
	}
	router := &route.Router{
		Scripts:          scripts,
		ScriptTTL:        wire.Time(seconds(cfg.Scripting.CacheTTL)),
		Local:            data,
		Blocking:         read.blocker,
		Search:           read.search,
		SpecialZones:     cfg.SpecialZones,
		Resolver:         resolver,
		RebindProtection: cfg.RebindProtection,
		DNS64:            cfg.DNS64.Prefix,
		RejectBogus:      cfg.DNSSECRejectBogus,
		TimeServers:      NameSet(cfg.TimeServers),
		Logger:           b.Logger,
	}
	return &Set{cfg, router, node, terms, storedScripts, stored.NTAs, read, ups, b.fixedHash(cfg, read, stored), slices.Concat(read.zones, stored.Zones)}, nil
}

func (b *Builder) newValidator(cfg *config.Config, ntas []store.NTA) (*dnssec.Validator, error) {
	if !cfg.DNSSEC {
		return nil, nil
	}
	anchors, err := dnssec.ParseAnchors(cfg.TrustAnchors)
	if err != nil {
		return nil, fmt.Errorf("trust_anchors: %w", err)
	}
	validator := &dnssec.Validator{Anchors: anchors, Insecure: NameSet(cfg.InsecureZones), OnRoll: b.OnKeyRoll}
	for _, nta := range ntas {
		validator.Insecure[nta.Zone] = struct{}{}
	}
	if cfg.BuiltinAnchors && anchors[wire.Root] == nil {
		validator.Root = b.RootKeys
	}
	return validator, nil
}

func cacheRule(cfg *config.Config, rule config.CacheRule) resolve.CacheRule {
	return resolve.CacheRule{
		TTL:   resolve.TTLPolicy{Min: seconds(rule.MinTTL), Max: seconds(rule.MaxTTL), MaxNegative: seconds(rule.MaxNegativeTTL), Default: seconds(cfg.Cache.DefaultTTL)},
		Stale: resolve.StalePolicy{Max: rule.StaleMax, After: cfg.Cache.StaleAfter},
	}
}

func limitPolicy(cfg *config.Config) zonelimit.Policy {
	limit := &cfg.UpstreamLimit
	policy := zonelimit.Policy{Adaptive: limit.Adaptive, PerZone: limit.PerZone, Zones: map[wire.Name]int{}, MaxInflight: cfg.MaxInflight}
	for zone, rate := range limit.Zones {
		policy.Zones[wire.MustName(zone)] = rate
	}
	return policy
}

func seconds(d time.Duration) uint32 { return uint32(d / time.Second) }

// NameSet converts names that the config has checked.
func NameSet(names []string) map[wire.Name]struct{} {
	set := make(map[wire.Name]struct{}, len(names))
	for _, name := range names {
		set[wire.MustName(name)] = struct{}{}
	}
	return set
}
