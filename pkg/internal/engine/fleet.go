package engine

import (
	"path/filepath"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/fleet"
)

// fleetNode returns the node for the routes: the present one if it still fits, a new
// one that is yet to be started, or nil for no fleet.
func (e *Engine) fleetNode(cfg *config.Config) (*fleet.Node, error) {
	url, current := cfg.Cache.Shared.URL, e.Routes.Current()
	if url == "" || e.access == ReadOnly {
		return nil, nil
	} else if current != nil && current.Config.Cache.Shared.URL == url {
		return current.Fleet, nil
	}
	return fleet.New(fleet.Options{
		URL: url, Flush: e.flushHere,
		SyncFile: filepath.Join(cfg.StateDir, "fleet.synced"), Logger: e.log, Panics: e.Front.Panics,
	})
}

// joinFleet starts the node of routes that are now in force, and ends the one before it.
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
	if node := e.Routes.Current().Fleet; node != nil {
		return node.Stats(), true
	}
	return fleet.Stats{}, false
}
