package engine

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
)

func dataPath(cfg *config.Config) string { return filepath.Join(cfg.StateDir, "data.db") }

// ErrNoData is the failure of a change that could not be stored.
var ErrNoData = errors.New("data.db is not open, as its folder can't be written; set state_dir")

func (e *Engine) openData(cfg *config.Config) (err error) {
	path := dataPath(cfg)
	if e.opts.Access == Peek {
		return e.peek(path)
	}
	e.data, err = store.OpenData(path)
	if _, statErr := os.Stat(path); e.opts.Access == Serve && cfg.StateDirIsDefault() && isUnwritable(err) && statErr != nil {
		e.log.Warn("running without stored scripts, zones and trust anchors; set state_dir to a folder that can be written", "cause", err)
		return nil
	}
	if err == nil && e.opts.Access == Serve && e.data.WriteError() != nil {
		e.log.Warn("scripts and zones can't be changed until data.db can be written", "cause", e.data.WriteError())
	}
	return err
}

func isUnwritable(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, fs.ErrNotExist)
}

func (e *Engine) peek(path string) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	data, err := store.OpenData(path)
	if errors.Is(err, store.ErrLocked) || isUnwritable(err) {
		e.log.Warn("stored scripts and zones are left out", "cause", err)
		return nil
	} else if err != nil {
		return err
	}
	e.peeked, err = contentsOf(data)
	e.peeked.Statistics, _ = data.Statistics() // a lookup can do without
	return errors.Join(err, data.Close())
}

func (e *Engine) stored() (store.Contents, error) {
	if e.data == nil {
		return e.peeked, nil
	}
	return contentsOf(e.data)
}

func contentsOf(data *store.Data) (c store.Contents, err error) {
	if c.Scripts, err = data.Scripts(); err != nil {
		return c, err
	}
	if c.Zones, err = data.Zones(); err != nil {
		return c, err
	}
	c.Anchors, err = data.Anchors()
	return c, err
}

// change writes to data.db, and puts the result in force for the names in scope.
func (e *Engine) change(scope cache.Scope, write func(*store.Data) error) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if e.data == nil {
		return ErrNoData
	}
	if err := write(e.data); err != nil {
		return err
	}
	stored, err := e.stored()
	if err != nil {
		return err
	}
	next, err := e.planData(e.current.Load(), stored)
	if err != nil {
		return fmt.Errorf("the change is stored, but not in force until this is put right and the daemon reloaded: %w", err)
	}
	e.replace(next, scope)
	return nil
}

// Backup writes all of data.db.
func (e *Engine) Backup(w io.Writer) error {
	if e.data == nil {
		return ErrNoData
	}
	return e.data.Backup(w)
}

// Restore replaces all scripts and zones by those of a backup, if they all load.
// The keys that the root has rolled to since stay in force.
func (e *Engine) Restore(r io.Reader) error {
	return e.change(cache.Everything, func(data *store.Data) error {
		return data.Restore(r, func(contents store.Contents) error {
			if err := checkContents(contents); err != nil {
				return err
			}
			return e.checkTogether(contents.Zones)
		})
	})
}

// RestoreOverDamaged is Restore for a data.db that no Engine can open. It returns
// the new path of the damaged file.
func RestoreOverDamaged(cfg *config.Config, r io.Reader) (aside string, err error) {
	return store.RestoreOverDamaged(dataPath(cfg), r, checkContents)
}
