package daemon

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
)

// stateFiles are ours in the state folder, which may hold others' files too.
var stateFiles = []string{".", "data.db*", "cache.db*", "list-*.txt*", "http.token", "fleet.synced"}

// dropPrivileges enters the config's user, group and chroot, if it names any.
func (d *Daemon) dropPrivileges() error {
	if d.target == nil {
		return nil
	}
	if err := d.chownFiles(d.initial); err != nil {
		return err
	}
	if err := d.target.KeepPaths(); err != nil {
		d.log.Warn("a reload will not find the files inside the chroot", "cause", err)
	}
	if err := d.target.Enter(); err != nil {
		return err
	}
	d.log.Info("privileges dropped", "uid", os.Geteuid(), "gid", os.Getegid(), "chroot", d.initial.Chroot)
	return nil
}

func (d *Daemon) chownFiles(cfg *config.Config) (err error) {
	var paths []string
	if dir, err := filepath.EvalSymlinks(cfg.StateDir); err == nil {
		for _, pattern := range stateFiles {
			names, _ := fs.Glob(os.DirFS(dir), pattern) // the patterns are valid
			for _, name := range names {
				paths = append(paths, filepath.Join(dir, name))
			}
		}
	}
	if cfg.Cache.Persist {
		paths = append(paths, cfg.CacheFile())
	}
	if d.socket != nil {
		paths = append(paths, cfg.ControlSocket)
		if cfg.ControlSocket == config.Default().ControlSocket {
			err = d.target.Share(filepath.Dir(cfg.ControlSocket))
		}
	}
	for _, path := range append(paths, d.xdp.pins()...) {
		err = errors.Join(err, d.target.Give(path))
	}
	return err
}

// preload does, while we have the right, what a later attach needs.
func (x *xdp) preload() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.running = true
	if err := x.load(); err != nil {
		x.log.Debug("the XDP program is not loaded, and can't be later", "cause", err)
	} else if err := x.program.HoldPinDir(x.cfg.Chroot == ""); err != nil {
		x.log.Warn("the XDP program will not outlive the daemon", "cause", err)
	}
}

func (x *xdp) pins() []string {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.program == nil {
		return nil
	}
	return fastpath.Pins(x.cfg.XDP.PinDir)
}
