// Package engine is the resolver without its listeners. It builds the routes
// from the config and the stored data, keeps the cache on disk, and carries out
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

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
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
	// Peek reads data.db if it can, and writes and holds nothing.
	Peek
)

// Options configures an Engine.
type Options struct {
	Access Access
	Logger *slog.Logger
	// Own reports whether we listen on an address, which is then never asked. It may be nil.
	Own func(netip.AddrPort) bool
	// Transport, if not nil, takes the place of the network.
	Transport Transport
}

// A Transport reaches other servers, as an upstream.Client does.
type Transport interface {
	iterate.Transport
	forward.Client
	Close()
}

// An Engine resolves.
type Engine struct {
	// Front takes clients' queries.
	Front *frontend.Frontend
	// Cache is for reading, and for setting its mirror. Changes go through the Engine.
	Cache *cache.Cache

	opts    Options
	log     *slog.Logger
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	data    *store.Data // nil without a state folder
	peeked  store.Contents
	journal *store.Cache // nil unless the cache persists
	warm    chan struct{}
	denials *dnssec.NSECCache

	tracker    *dnssec.AnchorTracker
	savingKeys sync.Mutex

	changing  sync.Mutex // held for each change of config, data or cache
	current   atomic.Pointer[plan]
	cacheSize atomic.Int64
	watch     digestWatch
}

// New builds an Engine. It starts to load the cache from disk, and does not wait for that.
func New(cfg *config.Config, opts Options) (_ *Engine, err error) {
	e := &Engine{Cache: cache.New(0), opts: opts, log: opts.Logger, warm: make(chan struct{}), denials: dnssec.NewNSECCache(0)}
	e.Front = frontend.New(e.Cache, e.log)
	e.ctx, e.stop = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			e.Close()
		}
	}()
	e.resize(int64(cfg.Cache.Size))
	if err := e.openData(cfg); err != nil {
		return nil, err
	}
	stored, err := e.stored()
	if err != nil {
		return nil, err
	}
	if e.tracker, err = dnssec.NewAnchorTracker(dnssec.RootAnchors(), stored.Anchors); err != nil {
		return nil, fmt.Errorf("trust anchors in %s: %w", dataPath(cfg), err)
	}
	first, err := e.planConfig(cfg, stored)
	if err != nil {
		return nil, err
	}
	e.install(first)
	if err := e.startTelemetry(cfg); err != nil {
		return nil, err
	}
	if err := e.openJournal(first); err != nil {
		return nil, err
	}
	e.joinFleet(first.fleet, nil)
	if opts.Access == Serve {
		e.workers.Go(e.followRootKeys)
		e.workers.Go(func() { process.WatchWallClock(e.ctx.Done(), e.clockStepped) })
	}
	return e, nil
}

// Config returns the config in force, which must not be changed.
func (e *Engine) Config() *config.Config { return e.current.Load().cfg }

// Close ends the resolutions under way, and writes and releases the files.
func (e *Engine) Close() error {
	e.stop()
	e.Front.Close()
	e.workers.Wait()
	e.Telemetry().Log.Close()
	e.changing.Lock()
	defer e.changing.Unlock()
	if current := e.current.Load(); current != nil {
		current.files.blocker.Stop()
		current.links.close()
	}
	var errs []error
	if e.journal != nil {
		errs = append(errs, e.journal.Close())
	}
	if e.data != nil {
		errs = append(errs, e.data.Close())
	}
	return errors.Join(errs...)
}

// Reload puts cfg in force and reads its files anew. After an error, nothing has changed.
func (e *Engine) Reload(cfg *config.Config) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	stored, err := e.stored()
	if err != nil {
		return err
	}
	next, err := e.planConfig(cfg, stored)
	if err != nil {
		return err
	}
	if err := e.configureTelemetry(cfg); err != nil {
		next.links.close()
		return err
	}
	if cfg.Cache.Size != e.Config().Cache.Size {
		e.resize(int64(cfg.Cache.Size))
	}
	e.replace(next, cache.Everything)
	return nil
}
