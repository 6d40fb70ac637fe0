package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// A configFile is the daemon's config, which a reload must find after user and chroot have taken effect.
type configFile struct {
	path    string   // empty for the defaults
	held    *os.File // nil unless privileges are dropped
	outside bool     // of the chroot
}

// hold keeps the file open if cfg may put it out of reach.
func (f *configFile) hold(cfg *config.Config) (err error) {
	if f.path == "" || cfg.User == "" && cfg.Chroot == "" {
		return nil
	}
	if f.path, err = filepath.Abs(f.path); err != nil {
		return err
	}
	within, err := filepath.Rel(cfg.Chroot, f.path)
	f.outside = err == nil && !filepath.IsLocal(within)
	f.held, err = os.OpenFile(f.path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	return err
}

// stat describes the file that load would read.
func (f *configFile) stat() (fs.FileInfo, error) {
	if !f.outside {
		if info, err := os.Stat(f.path); f.held == nil || !errors.Is(err, fs.ErrPermission) {
			return info, err
		}
	}
	return f.held.Stat()
}

func (f *configFile) load() (*config.Config, error) {
	if !f.outside {
		if cfg, err := config.Load(f.path); f.held == nil || !errors.Is(err, fs.ErrPermission) {
			return cfg, err
		}
	}
	const hint = "keep it inside the chroot, where user can read it"
	if info, err := f.held.Stat(); err != nil || info.Sys().(*syscall.Stat_t).Nlink == 0 {
		return nil, fmt.Errorf("%s was replaced, and the new file is out of reach (restart, or %s)", f.path, hint)
	}
	text, err := io.ReadAll(io.NewSectionReader(f.held, 0, int64(textfile.Medium)+1)) // Parse refuses what is longer
	if err != nil {
		return nil, err
	}
	cfg, err := config.Parse(text, f.path)
	if err == nil {
		cfg.Warnings = append(cfg.Warnings, fmt.Sprintf("%s is out of reach, so only edits in place are seen (%s)", f.path, hint))
	}
	return cfg, err
}
