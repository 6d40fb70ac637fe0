// Package edit holds data.db, and changes the zones and scripts in it. A change is
// on disk and in force when it returns. All methods are safe for concurrent use.
package edit

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Path returns where data.db is.
func Path(cfg *config.Config) string { return filepath.Join(cfg.StateDir, "data.db") }

// ErrNotOpen is the failure of a change that could not be stored.
var ErrNotOpen = errors.New("data.db is not open, as its folder can't be written; set state_dir")

// An Editor holds data.db, or a copy of its contents that it can't change.
type Editor struct {
	// Mu is held for each change.
	Mu     sync.Locker
	Routes *routes.Builder
	// Apply puts the stored data in force, for the names in scope.
	Apply func(cache.Scope) error
	// During runs change, which edits a zone under the routes in force and calls RecordsChanged.
	During func(change func())
	// RecordsChanged is told which names an edit of records may have given other answers.
	RecordsChanged func(scopes []cache.Scope)
	Log            *slog.Logger

	// DB is nil without a state folder.
	DB        *store.Data
	snapshot  store.Contents
	zones     atomic.Pointer[[]*zonefile.Zone] // those of DB or snapshot
	unapplied bool                             // the last Apply failed
}

// Open holds data.db. A daemon goes on without one in a default place that it can't write.
func (e *Editor) Open(cfg *config.Config, daemon bool) (err error) {
	path := Path(cfg)
	e.DB, err = store.OpenData(path)
	if _, statErr := os.Stat(path); daemon && cfg.StateDirIsDefault() && safefile.IsUnwritable(err) && statErr != nil {
		e.Log.Warn("running without stored scripts, zones and trust anchors; set state_dir to a folder that can be written", "cause", err)
		return nil
	}
	if err != nil {
		return err
	}
	if daemon {
		if err := cmp.Or(e.DB.WriteError(), e.DB.Upgrade()); err != nil {
			e.Log.Warn("scripts and zones can't be changed until data.db can be written", "cause", err)
		}
	}
	return e.loadZones(e.DB)
}

// Snapshot reads data.db if it can, and does not hold it.
func (e *Editor) Snapshot(cfg *config.Config) error {
	path := Path(cfg)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	data, err := store.OpenData(path)
	if errors.Is(err, store.ErrLocked) || safefile.IsUnwritable(err) {
		e.Log.Warn("stored scripts and zones are left out", "cause", err)
		return nil
	} else if err != nil {
		return err
	}
	if e.snapshot, err = contentsOf(data); err == nil {
		err = e.loadZones(data)
	}
	e.snapshot.Statistics, _ = data.Statistics() // a lookup can do without
	return errors.Join(err, data.Close())
}

// Statistics returns the stored statistics.
func (e *Editor) Statistics() ([]byte, error) {
	if e.DB == nil {
		return e.snapshot.Statistics, nil
	}
	return e.DB.Statistics()
}

// Contents returns the stored scripts, zones and trust anchors. The zones are
// the Editor's own, and their list must not be changed.
func (e *Editor) Contents() (c store.Contents, err error) {
	if c = e.snapshot; e.DB != nil {
		c, err = contentsOf(e.DB)
	}
	c.Zones = e.storedZones()
	return c, err
}

// contentsOf leaves out the zones.
func contentsOf(data *store.Data) (c store.Contents, err error) {
	if c.Scripts, err = data.Scripts(); err != nil {
		return c, err
	}
	if c.NTAs, err = data.NTAs(); err != nil {
		return c, err
	}
	c.Anchors, err = data.Anchors()
	return c, err
}

// change writes to data.db, and puts the result in force for the names in scope.
func (e *Editor) change(scope cache.Scope, write func(*store.Data) error) error {
	e.Mu.Lock()
	defer e.Mu.Unlock()
	if e.DB == nil {
		return ErrNotOpen
	}
	if err := write(e.DB); err != nil {
		return err
	}
	return e.apply(scope)
}

func (e *Editor) apply(scope cache.Scope) error {
	err := e.Apply(scope)
	if e.unapplied = err != nil; e.unapplied {
		return fmt.Errorf("the change is stored, but not in force until this is put right and the daemon reloaded: %w", err)
	}
	return nil
}

// Backup writes all of data.db. A slow w holds up no change.
func (e *Editor) Backup(w io.Writer) error {
	if e.DB == nil {
		return ErrNotOpen
	}
	e.Mu.Lock()
	backup, err := e.DB.Backup(e.storedZones())
	e.Mu.Unlock()
	if err != nil {
		return err
	}
	return backup.Write(w)
}

// Restore replaces all scripts and zones by those of a backup, if they all load.
// The keys that the root has rolled to since stay in force.
func (e *Editor) Restore(r io.Reader) error {
	backup, err := store.ReadBackup(r, checkContents) // first, so that a slow sender holds up no other change
	if err != nil {
		return err
	}
	return e.change(cache.Everything, func(data *store.Data) error {
		if err := e.checkOverrides(backup.Zones()); err != nil {
			return fmt.Errorf("backup: %w (nothing was changed)", err)
		}
		if err := data.Restore(backup); err != nil {
			return err
		}
		e.zones.Store(new(backup.Zones()))
		return nil
	})
}

// RestoreOverDamaged is Restore for a data.db that no Editor can open. It returns
// the new path of the damaged file.
func RestoreOverDamaged(cfg *config.Config, r io.Reader) (aside string, err error) {
	return store.RestoreOverDamaged(Path(cfg), r, checkContents)
}

// Check reports what would keep a reader from seeing all of data.db.
func Check(cfg *config.Config) error {
	if _, err := os.Stat(Path(cfg)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	data, err := store.OpenData(Path(cfg))
	if err != nil {
		return err
	}
	return data.Close()
}
