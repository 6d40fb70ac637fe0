package engine

import (
	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
)

// Reload puts cfg in force and reads its files anew. After an error, nothing has changed.
func (e *Engine) Reload(cfg *config.Config) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	stored, err := e.Data.Contents()
	if err != nil {
		return err
	}
	next, err := e.Routes.Build(cfg, stored)
	if err != nil {
		return err
	}
	if err := e.configureTelemetry(cfg); err != nil {
		next.Close()
		return err
	}
	if cfg.Cache.Size != e.Config().Cache.Size {
		e.resize(int64(cfg.Cache.Size))
	}
	e.replace(next, cache.Everything)
	return nil
}

// SetOverride switches local_records_override until the next Reload.
func (e *Engine) SetOverride(on bool) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	cfg := *e.Config()
	if cfg.LocalRecordsOverride == on {
		return nil
	}
	cfg.LocalRecordsOverride = on
	return e.rebuild(&cfg, cache.Everything)
}

// rebuild puts cfg and the stored data in force, and reads no other file.
func (e *Engine) rebuild(cfg *config.Config, scope cache.Scope) error {
	stored, err := e.Data.Contents()
	if err != nil {
		return err
	}
	next, err := e.Routes.Rebuild(cfg, stored)
	if err == nil {
		e.replace(next, scope)
	}
	return err
}

func (e *Engine) install(next *routes.Set) {
	e.workers.Go(e.Routes.Install(next))
	e.setStatisticsZones(next)
	cfg := next.Config
	e.Front.Configure(frontend.Settings{
		Router:       next.Router,
		HasClass:     next.Router.Local.HasClass,
		EDNSSize:     uint16(cfg.EDNSBufferSize),
		NonRecursive: frontend.NonRecursive(cfg.NonRecursive),
		HideTTL:      cfg.HideTTL,
		Prefetch:     cfg.Cache.Prefetch,
	})
}

// replace swaps in routes that change the answers within scope, and flushes those.
func (e *Engine) replace(next *routes.Set, scope cache.Scope) {
	defer e.beginChange()()
	old := e.Routes.Current()
	e.install(next)
	e.joinFleet(next.Fleet, old.Fleet)
	switch {
	case next.Fingerprint != old.Fingerprint:
		e.flush(cache.Everything)
	case next.Config.LocalRecordsOverride || len(next.SearchList()) > 0:
		e.Cache.FlushAnswers(cache.Everything) // answers about any name may depend on the scope
	default:
		e.Cache.FlushAnswers(scope)
	}
}
