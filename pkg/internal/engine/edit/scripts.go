package edit

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Script is a script and where it is kept.
type Script struct {
	store.Script
	File   string // empty for one in data.db
	Active bool   // the config lets it answer
}

// Scripts returns the stored scripts and those of the config's files, in canonical order.
func (e *Editor) Scripts() ([]Script, error) {
	stored, err := e.Contents()
	if err != nil {
		return nil, err
	}
	cfg := e.Routes.Current().Config
	var scripts []Script
	for name, path := range cfg.Scripting.Files {
		source, err := textfile.Read(path, textfile.Small)
		if err != nil {
			return nil, err
		}
		scripts = append(scripts, Script{store.Script{Name: wire.MustName(name), Source: source}, path, cfg.Scripting.Enabled})
	}
	for _, one := range stored.Scripts {
		scripts = append(scripts, Script{Script: one, Active: routes.RunsStored(cfg, one.Name)})
	}
	slices.SortStableFunc(scripts, func(a, b Script) int { return wire.Compare(a.Name, b.Name) })
	return scripts, nil
}

// SetScript stores a script if it compiles; errors call it filename. It reports
// whether the config lets the script answer.
func (e *Editor) SetScript(name wire.Name, filename string, source []byte) (active bool, err error) {
	if _, err := script.Compile(filename, source); err != nil {
		return false, err
	}
	err = e.change(cache.Subtree(name), func(data *store.Data) error {
		if _, isFile := e.Routes.Current().Config.Scripting.Files[name.String()]; isFile {
			return errConfigured(name)
		}
		return data.SetScript(name, source)
	})
	return routes.RunsStored(e.Routes.Current().Config, name), err
}

// DeleteScript removes a stored script.
func (e *Editor) DeleteScript(name wire.Name) error {
	return e.change(cache.Subtree(name), func(data *store.Data) error { return data.DeleteScript(name) })
}

// checkContents reports whether the scripts and zones of a backup would load.
func checkContents(contents store.Contents) error {
	for _, one := range contents.Scripts {
		if _, err := script.Compile(one.Name.String(), one.Source); err != nil {
			return err
		}
	}
	_, err := local.Build(local.Options{Zones: contents.Zones})
	return err
}
