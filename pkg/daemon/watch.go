package daemon

import (
	"context"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
)

// Files are polled: unlike inotify, stat sees through any chain of symbolic links,
// in folders that come and go or that we may not list, and on network file systems.
const (
	watchInterval = 250 * time.Millisecond
	settleTime    = time.Second // without a further change, before a reload
)

// A fileVersion changes whenever a file is written or replaced. It is zero for one that is out of reach.
type fileVersion struct {
	device, inode uint64
	size          int64
	changed       syscall.Timespec
}

func versionOf(info fs.FileInfo, err error) fileVersion {
	if err != nil {
		return fileVersion{}
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return fileVersion{size: info.Size(), changed: syscall.NsecToTimespec(info.ModTime().UnixNano())}
	}
	return fileVersion{stat.Dev, stat.Ino, stat.Size, stat.Ctim}
}

// fileVersions is keyed by path, and by theConfig.
type fileVersions map[string]fileVersion

const theConfig = ""

func (d *Daemon) versionOf(path string) fileVersion {
	if path != theConfig {
		return versionOf(os.Stat(path))
	} else if d.opts.StatConfig != nil {
		return versionOf(d.opts.StatConfig())
	}
	return fileVersion{}
}

// addInputs must come before the files are read, so that no later change goes unseen.
func (v fileVersions) addInputs(cfg *config.Config) {
	for _, path := range config.InputFiles(cfg) {
		info, err := os.Stat(path)
		if v[path] = versionOf(info, err); err != nil || !info.IsDir() {
			continue
		}
		entries, _ := os.ReadDir(path) // the reload reports a capath that can't be read
		for _, entry := range entries {
			file := filepath.Join(path, entry.Name())
			v[file] = versionOf(os.Stat(file))
		}
	}
}

// forgetUnreachable keeps the loss of privileges from passing for a change.
func (d *Daemon) forgetUnreachable() {
	for path := range d.lastRead {
		if d.versionOf(path) == (fileVersion{}) {
			d.lastRead[path] = fileVersion{}
		}
	}
}

// changedFiles returns the present versions of the files that differ from those last read.
func (d *Daemon) changedFiles() fileVersions {
	d.changing.Lock()
	read := d.lastRead // a reload replaces it whole
	d.changing.Unlock()
	changed := fileVersions{}
	for path, old := range read {
		if now := d.versionOf(path); now != old {
			changed[path] = now
		}
	}
	return changed
}

// watchFiles reloads after each change while watch_files is on, until ctx ends.
func (d *Daemon) watchFiles(ctx context.Context) {
	var seen fileVersions
	var since time.Time
	every(ctx, watchInterval, func() {
		if !d.engine.Config().WatchFiles {
			return
		}
		if changed := d.changedFiles(); !maps.Equal(changed, seen) {
			seen, since = changed, time.Now()
		} else if len(changed) > 0 && time.Since(since) >= settleTime {
			d.log.Info("watched files have changed", "files", len(changed))
			_, _ = d.Reload() // it logs its outcome
		}
	})
}

func every(ctx context.Context, interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			do()
		}
	}
}
