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
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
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
	// Fingerprint stands for all that decides what upstream data means. While it
	// stays the same, so do the cached steps, in memory and on disk.
	Fingerprint string

	files     *files
	upstreams *upstreams
	fixedHash []byte
	zones     []*zonefile.Zone // of the config, and all that are stored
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
	OnSourceChange func(cache.Scope) // a list or a script file has changed under the Set in force
	FleetNode      func(cfg *config.Config, fingerprint string) (*fleet.Node, error)

	current atomic.Pointer[Set]
}

// Current returns the Set in force, or nil before the first.
func (b *Builder) Current() *Set { return b.current.Load() }

// Install puts a Set in force. The connections of the one before it stay open
// until wait returns, for the resolutions that still use them.
func (b *Builder) Install(next *Set) (wait func()) {
	oldBlocker := b.blocker()
	old := b.current.Swap(next)
	b.Inflight.Limits.Configure(limitPolicy(next.Config))
	if blocker := next.files.blocker; blocker != oldBlocker {
		if oldBlocker.Stop(); blocker != nil && b.Serving {
			blocker.Start(b.Context)
		}
	}
	return func() {
		if old != nil && old.upstreams != next.upstreams {
			select {
			case <-time.After(resolve.Timeout):
			case <-b.Context.Done():
			}
			old.upstreams.client.Close()
		}
	}
}

// Close releases a Set that is no longer in force, or never was.
func (s *Set) Close() {
	s.files.blocker.Stop()
	s.upstreams.client.Close()
}

// SearchList returns the suffixes in force, which must not be changed.
func (s *Set) SearchList() []wire.Name { return s.files.search.Suffixes }

// ConfiguredZones returns the local zones of the config in canonical order, which must not be changed.
func (s *Set) ConfiguredZones() []*zonefile.Zone { return s.files.zones }

// Build reads the files that cfg names, and builds its Set.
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
		ups.client.Close()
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
	scripts, err := b.loadScripts(cfg, read.scripts, stored.Scripts)
	if err != nil {
		return nil, err
	}
	validator, err := b.newValidator(cfg)
	if err != nil {
		return nil, err
	}
	fingerprint, err := upstreamFingerprint(cfg, read, data)
	if err != nil {
		return nil, err
	}
	node, err := b.FleetNode(cfg, fingerprint)
	if err != nil {
		return nil, err
	}
	opts := resolve.Options{
		Cache:            b.Cache,
		Iterator:         ups.iterator,
		Upstreams:        ups.table(data.Delegations()),
		Validator:        validator,
		NoSynthesis:      NameSet(cfg.AggressiveNSECExcept),
		TTL:              ttlPolicy(cfg),
		Stale:            resolve.StalePolicy{Max: cfg.Cache.StaleMax, After: cfg.Cache.StaleAfter},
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
	if node != nil {
		opts.Shared = node
	}
	router := &route.Router{
		Scripts:          scripts,
		ScriptTTL:        wire.Time(seconds(cfg.Scripting.CacheTTL)),
		Local:            data,
		Blocking:         read.blocker,
		Search:           read.search,
		SpecialZones:     cfg.SpecialZones,
		Resolver:         resolve.New(opts),
		RebindProtection: cfg.RebindProtection,
		DNS64:            cfg.DNS64.Prefix,
		RejectBogus:      cfg.DNSSECRejectBogus,
		TimeServers:      NameSet(cfg.TimeServers),
		Logger:           b.Logger,
	}
	return &Set{cfg, router, node, fingerprint, read, ups, b.fixedHash(cfg, read, stored), slices.Concat(read.zones, stored.Zones)}, nil
}

func (b *Builder) newValidator(cfg *config.Config) (*dnssec.Validator, error) {
	if !cfg.DNSSEC {
		return nil, nil
	}
	anchors, err := dnssec.ParseAnchors(cfg.TrustAnchors)
	if err != nil {
		return nil, fmt.Errorf("trust_anchors: %w", err)
	}
	validator := &dnssec.Validator{Anchors: anchors, Insecure: NameSet(cfg.InsecureZones), OnRoll: b.OnKeyRoll}
	if cfg.BuiltinAnchors && anchors[wire.Root] == nil {
		validator.Root = b.RootKeys
	}
	return validator, nil
}

func ttlPolicy(cfg *config.Config) resolve.TTLPolicy {
	c := &cfg.Cache
	return resolve.TTLPolicy{Min: seconds(c.MinTTL), Max: seconds(c.MaxTTL), MaxNegative: seconds(c.MaxNegativeTTL), Default: seconds(c.DefaultTTL)}
}

func limitPolicy(cfg *config.Config) zonelimit.Policy {
	limit := &cfg.UpstreamLimit
	policy := zonelimit.Policy{Adaptive: limit.Adaptive, PerZone: limit.PerZone, Zones: map[wire.Name]int{}, MaxInflight: cfg.MaxInflight}
	for zone, rate := range limit.Zones {
		policy.Zones[wire.MustName(zone)] = rate
	}
	return policy
}

func (b *Builder) iteratorOptions(cfg *config.Config, transport iterate.Transport, steps *cache.Cache) iterate.Options {
	return iterate.Options{
		Panics:         b.Panics,
		Transport:      transport,
		Cache:          steps,
		Roots:          cfg.RootServers,
		IPv4:           cfg.UpstreamIPv4,
		IPv6:           cfg.UpstreamIPv6,
		QueryLocalhost: cfg.QueryLocalhost,
		Minimise:       cfg.QNameMinimisation,
		MaxTTL:         seconds(cfg.Cache.MaxTTL),
	}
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
