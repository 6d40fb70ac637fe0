package engine

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/fleet"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A plan is one immutable set of routes, with what it was built from.
type plan struct {
	cfg    *config.Config
	files  *files
	links  *uplinks
	router *route.Router
	fleet  *fleet.Node // nil for none
	// stamp stands for all that decides what upstream data means. While it stays
	// the same, so do the cached links, in memory and on disk.
	stamp string
	// digest stands for all that decides answers; see WatchDigest.
	digest []byte
}

// planConfig reads the files that cfg names, and builds its plan.
func (e *Engine) planConfig(cfg *config.Config, stored store.Contents) (*plan, error) {
	read, err := readFiles(cfg)
	if err != nil {
		return nil, err
	}
	if read.blocker, err = e.openBlocker(cfg); err != nil {
		return nil, err
	}
	links, err := e.connect(cfg, read)
	if err != nil {
		return nil, err
	}
	next, err := e.planData(&plan{cfg: cfg, files: read, links: links}, stored)
	if err != nil {
		links.close()
	}
	return next, err
}

// planData builds a plan with the config of base, and with the given stored data.
func (e *Engine) planData(base *plan, stored store.Contents) (*plan, error) {
	cfg := base.cfg
	data, err := local.Build(local.Options{Zones: e.mergeZones(base.files.zones, stored.Zones), Records: base.files.records, Override: cfg.LocalRecordsOverride})
	if err != nil {
		return nil, err
	}
	scripts, err := e.loadScripts(cfg, base.files.scripts, stored.Scripts)
	if err != nil {
		return nil, err
	}
	validator, err := e.newValidator(cfg)
	if err != nil {
		return nil, err
	}
	stamp, err := stampOf(cfg, base.files, data)
	if err != nil {
		return nil, err
	}
	node, err := e.planFleet(cfg, stamp)
	if err != nil {
		return nil, err
	}
	opts := resolve.Options{
		Cache:            e.Cache,
		Iterator:         base.links.iterator,
		Upstreams:        base.links.upstreams(data.Delegations()),
		LocalAddresses:   localAddresses(data),
		Validator:        validator,
		NoSynthesis:      nameSet(cfg.AggressiveNSECExcept),
		TTL:              ttlPolicy(cfg),
		Stale:            stalePolicy(cfg),
		RenewDelegations: cfg.Cache.Prefetch,
		Inflight:         e.Front.Inflight,
		Panics:           e.Front.Panics,
	}
	if cfg.DNSSEC && cfg.AggressiveNSEC {
		opts.NSECCache = e.denials
	}
	if node != nil {
		opts.Shared = node
	}
	router := &route.Router{
		Scripts:          scripts,
		ScriptTTL:        wire.Time(seconds(cfg.Scripting.CacheTTL)),
		Local:            data,
		Blocking:         base.files.blocker,
		Search:           base.files.search,
		SpecialZones:     cfg.SpecialZones,
		Resolver:         resolve.New(opts),
		RebindProtection: cfg.RebindProtection,
		DNS64:            cfg.DNS64.Prefix,
		RejectBogus:      cfg.DNSSECRejectBogus,
		TimeServers:      nameSet(cfg.TimeServers),
		Logger:           e.log,
	}
	return &plan{cfg, base.files, base.links, router, node, stamp, e.digestOf(cfg, base.files, stored)}, nil
}

func (e *Engine) install(next *plan) {
	defer e.followLists(e.blocker())
	e.current.Store(next)
	e.nameZones(next)
	e.Front.Inflight.Limits.Configure(limitPolicy(next.cfg))
	e.Front.Configure(frontend.Settings{
		Router:       next.router,
		HasClass:     next.router.Local.HasClass,
		EDNSSize:     uint16(next.cfg.EDNSBufferSize),
		NonRecursive: frontend.NonRecursive(next.cfg.NonRecursive),
		HideTTL:      next.cfg.HideTTL,
		Prefetch:     next.cfg.Cache.Prefetch,
	})
}

// replace swaps in a plan that changes the answers within scope, and flushes those.
func (e *Engine) replace(next *plan, scope cache.Scope) {
	defer e.beginChange()()
	old := e.current.Load()
	e.install(next)
	e.joinFleet(next.fleet, old.fleet)
	if next.links != old.links {
		e.workers.Go(func() { old.links.closeAfter(e.ctx, resolve.Timeout) })
	}
	switch {
	case next.stamp != old.stamp:
		e.flush(cache.Everything)
	case next.cfg.LocalRecordsOverride || len(next.files.search.Suffixes) > 0:
		e.Cache.FlushAnswers(cache.Everything) // answers about any name may depend on the scope
	default:
		e.Cache.FlushAnswers(scope)
	}
}

func (e *Engine) newValidator(cfg *config.Config) (*dnssec.Validator, error) {
	if !cfg.DNSSEC {
		return nil, nil
	}
	anchors, err := dnssec.ParseAnchors(cfg.TrustAnchors)
	if err != nil {
		return nil, fmt.Errorf("trust_anchors: %w", err)
	}
	validator := &dnssec.Validator{Anchors: anchors, Insecure: nameSet(cfg.InsecureZones), OnRoll: e.saveRootKeys}
	if cfg.BuiltinAnchors && anchors[wire.Root] == nil {
		validator.Root = e.tracker
	}
	return validator, nil
}

func localAddresses(data *local.Data) func(wire.Question) ([]netip.Addr, bool) {
	return func(q wire.Question) ([]netip.Addr, bool) {
		link, ok := data.Answer(q, wire.Root, wire.Now())
		if set := wire.FindType(link.Answer, q.Type); set != nil {
			return set.Addrs(), true
		}
		return nil, ok
	}
}

func stampOf(cfg *config.Config, read *files, data *local.Data) (string, error) {
	type destination struct {
		Match                      string
		Servers                    []config.Server
		First, Validate            bool
		Cache, Verify              bool
		ServerName, CAFile, CAPath string
	}
	var destinations []destination
	for _, g := range groupsOf(cfg, read) {
		destinations = append(destinations, destination{g.label, g.Servers, g.First, g.Validate, g.Cache, g.Verify, g.ServerName, g.CAFile, g.CAPath})
	}
	text, err := json.Marshal([]any{
		cfg.RootServers, cfg.DNSSEC, cfg.BuiltinAnchors, cfg.TrustAnchors, cfg.InsecureZones,
		ttlPolicy(cfg), destinations, data.Delegations(),
	})
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16]), err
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

func stalePolicy(cfg *config.Config) resolve.StalePolicy {
	return resolve.StalePolicy{Max: cfg.Cache.StaleMax, After: cfg.Cache.StaleAfter}
}

func (e *Engine) iteratorOptions(cfg *config.Config, transport iterate.Transport, links *cache.Cache) iterate.Options {
	return iterate.Options{
		Panics:         e.Front.Panics,
		Transport:      transport,
		Cache:          links,
		Roots:          cfg.RootServers,
		IPv4:           cfg.UpstreamIPv4,
		IPv6:           cfg.UpstreamIPv6,
		QueryLocalhost: cfg.QueryLocalhost,
		Minimise:       cfg.QNameMinimisation,
		MaxTTL:         seconds(cfg.Cache.MaxTTL),
	}
}

func seconds(d time.Duration) uint32 { return uint32(d / time.Second) }

// nameSet converts names that the config has checked.
func nameSet(names []string) map[wire.Name]struct{} {
	set := make(map[wire.Name]struct{}, len(names))
	for _, name := range names {
		set[wire.MustName(name)] = struct{}{}
	}
	return set
}
