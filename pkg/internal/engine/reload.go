package engine

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
)

// Reloaded is what a reload did.
type Reloaded struct {
	Files []string // the lists, zones and scripts whose content had changed
	cache.Removed
}

// Reload puts cfg in force and reads its files anew. After an error, nothing has changed.
func (e *Engine) Reload(cfg *config.Config) (Reloaded, error) {
	e.changing.Lock()
	defer e.changing.Unlock()
	stored, err := e.stored()
	if err != nil {
		return Reloaded{}, err
	}
	next, err := e.Routes.Build(cfg, stored)
	if err != nil {
		return Reloaded{}, err
	}
	if err := e.configureTelemetry(cfg); err != nil {
		e.Routes.Discard(next)
		return Reloaded{}, err
	}
	if cfg.Cache.Size != e.Config().Cache.Size {
		e.resize(int64(cfg.Cache.Size))
	}
	return e.replace(next), nil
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
	return e.rebuild(&cfg)
}

// rebuild puts cfg and the stored data in force, and reads no other file.
func (e *Engine) rebuild(cfg *config.Config) error {
	stored, err := e.stored()
	if err != nil {
		return err
	}
	next, err := e.Routes.Rebuild(cfg, stored)
	if err == nil {
		e.replace(next)
	}
	return err
}

func (e *Engine) install(next *routes.Set) {
	e.workers.Go(e.Routes.Install(next))
	e.setStatisticsZones(next)
	e.Telemetry().SetIdentify(next.Identify)
	cfg := next.Config
	e.Front.Configure(frontend.Settings{
		Views:        next.Views,
		EDNSSize:     uint16(cfg.EDNSBufferSize),
		NonRecursive: frontend.NonRecursive(cfg.NonRecursive),
		HideTTL:      cfg.HideTTL,
		Prefetch:     cfg.Cache.Prefetch,
	})
}

// replace swaps in routes, and takes out of the caches what differs under them.
func (e *Engine) replace(next *routes.Set) Reloaded {
	defer e.beginChange()()
	old := e.Routes.Current()
	e.Routes.Freeze(next)
	change := next.ChangeFrom(old)
	change.Begin = func() { e.install(next) }
	done := Reloaded{Files: change.Files, Removed: e.apply(change.Change)}
	e.Routes.Refresh(old)
	e.joinFleet(next.Fleet, old.Fleet)
	e.scheduleNTAs(next.NTAs())
	if change.ReachesSteps() {
		e.warnOfDisk(e.Disk.Forget(change.OnDisk...))
	}
	return done
}

// recordsChanged takes out the answers that an edit of a local zone bears on.
func (e *Engine) recordsChanged(scopes []cache.Scope) {
	current := e.Routes.Current()
	change := cache.Change{Answers: current.WithSearch(cache.InScopes(scopes...)), Local: scopes}
	if slices.ContainsFunc(scopes, func(s cache.Scope) bool { return current.HasZone(s.Name) }) {
		change.Local = nil // a zone of another class may have got its first record in IN, for names that were not local
	}
	e.apply(change)
}
