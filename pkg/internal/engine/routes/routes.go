// Package routes builds the routes that answer queries from the config, the files
// that it names and the stored data. A Set never changes; a change makes a new one.
package routes

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/leases"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/views"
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
	Fleet  *fleet.Node // nil for none
	Views  *views.Table
	// View is the default view.
	*View

	others        []*View        // in the order of their names
	lists         *block.Blocker // the sources of all views; nil for none
	storedScripts map[wire.Name][]byte
	ntas          []store.NTA
	leases        *leases.Table
	clientNames   map[netip.Addr]string
	fixedHash     []byte
	zones         []*zonefile.Zone // of all views, and all that are stored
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
	OnSourceChange func(cache.Change) // a list or a script file has changed under the Set in force
	FleetNode      func(cfg *config.Config) (*fleet.Node, error)

	current   atomic.Pointer[Set]
	nameFiles nameFiles // under the lock that each change holds
}

// Current returns the Set in force, or nil before the first.
func (b *Builder) Current() *Set { return b.current.Load() }

// Freeze stops the refreshing of the lists that next will replace, so that the two can be compared.
func (b *Builder) Freeze(next *Set) {
	if old := b.blocker(); old != next.lists {
		old.Stop()
	}
}

// Refresh starts that of the lists in force, unless they are those of old, which may be nil.
func (b *Builder) Refresh(old *Set) {
	if blocker := b.blocker(); blocker != nil && b.Serving && (old == nil || old.lists != blocker) {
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
		s.lists.Stop()
		s.upstreams.client.Close()
	}
}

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
func (b *Builder) Build(cfg *config.Config, stored store.Contents) (_ *Set, err error) {
	old := cmp.Or(b.Current(), &Set{View: &View{upstreams: new(upstreams)}})
	next := &Set{Config: cfg, View: &View{name: config.DefaultView, number: wire.DefaultView, config: cfg}}
	if next.files, err = readFiles(cfg, old.files); err != nil {
		return nil, err
	}
	if next.lists, err = b.openBlocker(cfg); err != nil {
		return nil, err
	}
	if next.upstreams, err = b.connect(cfg, next.files, old.upstreams); err != nil {
		return nil, err
	}
	if err = b.openViews(next, old); err == nil {
		err = b.route(next, stored)
	}
	if err != nil {
		b.Discard(next)
		return nil, err
	}
	return next, nil
}

// Rebuild is Build with the files, the lists and the connections of the Set in force.
func (b *Builder) Rebuild(cfg *config.Config, stored store.Contents) (*Set, error) {
	next := b.Current().clone(cfg)
	return next, b.route(next, stored)
}

// clone returns a Set that is yet to be routed.
func (s *Set) clone(cfg *config.Config) *Set {
	next := &Set{Config: cfg, View: new(*s.View), lists: s.lists}
	for _, view := range s.others {
		next.others = append(next.others, new(*view))
	}
	return next
}

// route makes the routers of a Set whose files are read and whose groups are open.
func (b *Builder) route(s *Set, stored store.Contents) (err error) {
	cfg := s.Config
	s.storedScripts, s.ntas, s.zones = storedInForce(cfg, stored.Scripts), stored.NTAs, slices.Clone(stored.Zones)
	parts := sharedParts{Builder: b, set: s, stored: stored.Zones}
	common := route.Router{SpecialZones: cfg.SpecialZones, RejectBogus: cfg.DNSSECRejectBogus, TimeServers: NameSet(cfg.TimeServers), Logger: b.Logger}
	if common.Scripts, err = b.loadScripts(cfg, s.files.scripts, s.storedScripts); err != nil {
		return err
	}
	if parts.validator, err = b.newValidator(cfg, stored.NTAs); err != nil {
		return err
	}
	if s.Fleet, err = b.FleetNode(cfg); err != nil {
		return err
	}
	var others []views.View
	for _, view := range s.all() {
		router := common
		router.View, router.ViewName, router.Search = view.number, view.name, view.files.search
		router.RebindProtection, router.DNS64, router.Blocking = view.config.RebindProtection, view.config.DNS64.Prefix, parts.blocking(view)
		if router.Local, err = parts.local(view); err != nil {
			return view.wrap(err)
		}
		view.Router = &router
		if router.Resolver, view.Terms, view.stepsIn = parts.resolver(view); view != s.View {
			others = append(others, views.View{Router: &router, Clients: view.spec.Clients, ClientIDs: view.spec.ClientIDs})
		}
	}
	b.nameClients(s)
	s.Views, s.fixedHash = views.New(s.Router, s.lists, others...), s.hashFixed()
	return nil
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
