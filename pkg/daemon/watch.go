package daemon

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// Files are polled: unlike inotify, stat sees through any chain of symbolic links,
// in folders that come and go or that we may not list, and on network file systems.
const (
	watchInterval = 250 * time.Millisecond
	settleTime    = time.Second // without a further change, before a reload
)

// fileVersions is keyed by path, and by theConfig.
type fileVersions map[string]textfile.Version

const theConfig = ""

func (d *Daemon) versionOf(path string) textfile.Version {
	if path != theConfig {
		return textfile.VersionOf(os.Stat(path))
	} else if d.opts.StatConfig != nil {
		return textfile.VersionOf(d.opts.StatConfig())
	}
	return textfile.Version{}
}

// addInputs must come before the files are read, so that no later change goes unseen.
func (v fileVersions) addInputs(cfg *config.Config) {
	for _, path := range config.InputFiles(cfg) {
		info, err := os.Stat(path)
		if v[path] = textfile.VersionOf(info, err); err != nil || !info.IsDir() {
			continue
		}
		entries, _ := os.ReadDir(path) // the reload reports a capath that can't be read
		for _, entry := range entries {
			file := filepath.Join(path, entry.Name())
			v[file] = textfile.VersionOf(os.Stat(file))
		}
	}
}

// forgetUnreachable keeps the loss of privileges from passing for a change.
func (d *Daemon) forgetUnreachable() {
	for path := range d.lastRead {
		if d.versionOf(path) == (textfile.Version{}) {
			d.lastRead[path] = textfile.Version{}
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
