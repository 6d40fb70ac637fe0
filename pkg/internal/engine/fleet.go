package engine

import (
	"path/filepath"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/fleet"
)

// planFleet returns the node for a plan: the present one if it still fits, a new
// one that is yet to be started, or nil for no fleet.
func (e *Engine) planFleet(cfg *config.Config, stamp string) (*fleet.Node, error) {
	url, current := cfg.Cache.Shared.URL, e.current.Load()
	if url == "" || e.opts.Access == Peek {
		return nil, nil
	} else if current != nil && current.stamp == stamp && current.cfg.Cache.Shared.URL == url {
		return current.fleet, nil
	}
	return fleet.New(fleet.Options{
		URL: url, Fingerprint: stamp, Cache: e.Cache, Flush: e.flushHere,
		SyncFile: filepath.Join(cfg.StateDir, "fleet.synced"), Logger: e.log, Panics: e.Front.Panics,
	})
}

// joinFleet starts the node of a plan that is now in force, and ends the one before it.
func (e *Engine) joinFleet(next, old *fleet.Node) {
	if next == old {
		return
	}
	if old != nil {
		old.Stop()
	}
	if next != nil {
		next.Start(e.ctx)
		e.workers.Go(next.Wait)
	}
}

// Fleet describes the shared cache. It is false if there is none.
func (e *Engine) Fleet() (fleet.Stats, bool) {
	if node := e.current.Load().fleet; node != nil {
		return node.Stats(), true
	}
	return fleet.Stats{}, false
}
