// Package engine is the resolver without its listeners. It joins the routes, the
// stored data and the cache on disk, which its subpackages hold, and carries out
// every change so that it has reached all caches by the time that it returns.
//
// The daemon puts sockets in front of an Engine; a command uses one directly
// when no daemon runs. All methods are safe for concurrent use.
package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/persist"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// Access says which of the state folder's files an Engine holds.
type Access uint8

// The kinds of access.
const (
	// Serve holds both files, and goes on without those in a default place that it can't write.
	Serve Access = iota
	// Edit holds both files, or fails.
	Edit
	// ReadOnly reads data.db if it can, and writes and holds nothing.
	ReadOnly
)

// Options configures an Engine.
type Options struct {
	Access Access
	Logger *slog.Logger
	// IsOwn reports whether we listen on an address, which is then never asked. It may be nil.
	IsOwn func(netip.AddrPort) bool
	// Transport, if not nil, takes the place of the network.
	Transport routes.Transport
}

// An Engine resolves.
type Engine struct {
	// Front takes clients' queries.
	Front *frontend.Frontend
	// Cache is for reading, and for adding the kernel's. Changes go through the Engine.
	Cache  *cache.Cache
	Routes *routes.Builder
	Data   *edit.Editor
	Disk   *persist.Cache

	access  Access
	log     *slog.Logger
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	savingKeys sync.Mutex
	changing   sync.Mutex  // held for each change of config, data or cache
	ntaTimer   *time.Timer // under changing
	cacheSize  atomic.Int64
	watch      fingerprintWatch
	reach      reachability
}

// New builds an Engine. It starts to load the cache from disk, and does not wait for that.
func New(cfg *config.Config, opts Options) (*Engine, error) {
	e := &Engine{Cache: cache.New(0), access: opts.Access, log: opts.Logger}
	e.Front = frontend.New(e.Cache, e.log)
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.Routes = &routes.Builder{
		Context: e.ctx, Cache: e.Cache, NSECCache: dnssec.NewNSECCache(0), Inflight: e.Front.Inflight, Panics: e.Front.Panics,
		Logger: e.log, IsOwn: opts.IsOwn, Transport: opts.Transport, Serving: e.access == Serve, NoLists: e.access == Edit,
		OnKeyRoll: e.saveRootKeys, OnSourceChange: e.sourceChanged, FleetNode: e.fleetNode,
	}
	e.Data = &edit.Editor{Mu: &e.changing, Routes: e.Routes, Log: e.log, Apply: func(cache.Scope) error { return e.rebuild(e.Config()) }}
	e.Data.RecordsChanged = e.recordsChanged
	e.Data.During = func(change func()) {
		defer e.beginChange()()
		change()
	}
	e.Disk = &persist.Cache{Mu: &e.changing, Routes: e.Routes, Front: e.Front}
	if err := e.start(cfg); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

func (e *Engine) start(cfg *config.Config) (err error) {
	e.resize(int64(cfg.Cache.Size))
	if e.access == ReadOnly {
		err = e.Data.Snapshot(cfg)
	} else {
		err = e.Data.Open(cfg, e.access == Serve)
	}
	if err != nil {
		return err
	}
	e.Disk.Data = e.Data.DB
	stored, err := e.stored()
	if err != nil {
		return err
	}
	if e.Routes.RootKeys, err = dnssec.NewAnchorTracker(dnssec.RootAnchors(), stored.Anchors); err != nil {
		return fmt.Errorf("trust anchors in %s: %w", edit.Path(cfg), err)
	}
	first, err := e.Routes.Build(cfg, stored)
	if err != nil {
		return err
	}
	e.install(first)
	e.Routes.Refresh(nil)
	e.startTelemetry(cfg)
	if err := e.Disk.Open(e.access != ReadOnly); err != nil {
		return err
	}
	e.joinFleet(first.Fleet, nil)
	e.workers.Go(func() { // the load of the cache holds the lock for a while
		e.changing.Lock()
		defer e.changing.Unlock()
		e.expireNTAs()
	})
	if e.access == Serve {
		e.workers.Go(e.followRootKeys)
		e.workers.Go(e.followNames)
		e.workers.Go(func() { process.WatchWallClock(e.ctx.Done(), e.clockStepped) })
	}
	return nil
}

// Config returns the config in force, which must not be changed.
func (e *Engine) Config() *config.Config { return e.Routes.Current().Config }

// Close ends the resolutions under way, and writes and releases the files.
func (e *Engine) Close() error {
	e.stop()
	e.Front.Close()
	e.workers.Wait()
	e.Telemetry().Log.Close()
	e.changing.Lock()
	defer e.changing.Unlock()
	e.scheduleNTAs(nil)
	e.Routes.Close()
	err := e.Disk.Close()
	if e.Data.DB != nil {
		err = errors.Join(err, e.Data.DB.Close())
	}
	return err
}
