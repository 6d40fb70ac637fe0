package engine

import (
	"maps"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// runsStored reports whether the config lets a stored script answer for name.
func runsStored(cfg *config.Config, name wire.Name) bool {
	s := &cfg.Scripting
	_, hidden := s.Files[name.String()]
	return s.Enabled && !hidden && (len(s.Subdomains) == 0 || slices.Contains(s.Subdomains, name.String()))
}

func (e *Engine) loadScripts(cfg *config.Config, stored []store.Script) (*script.Engine, error) {
	s := &cfg.Scripting
	if !s.Enabled {
		return nil, nil
	}
	sources := map[wire.Name][]byte{}
	for _, one := range stored {
		if runsStored(cfg, one.Name) {
			sources[one.Name] = one.Source
		}
	}
	subdomains := slices.Collect(maps.Keys(sources))
	for name := range s.Files {
		subdomains = append(subdomains, wire.MustName(name))
	}
	return script.New(script.Options{
		Subdomains: subdomains,
		Load: func(name wire.Name) ([]byte, bool, error) {
			if source, ok := sources[name]; ok {
				return source, true, nil
			}
			source, err := textfile.Read(s.Files[name.String()])
			return source, err == nil, err
		},
		OnChange: func(name wire.Name) { e.Cache.FlushAnswers(subtree(name)) },
		Timeout:  s.Timeout, CacheTTL: s.CacheTTL, ScriptCacheTTL: s.ScriptCacheTTL,
		Logger: e.log,
	})
}

// A Script is a script and where it is kept.
type Script struct {
	store.Script
	File   string // empty for one in data.db
	Active bool   // the config lets it answer
}

// Scripts returns the stored scripts and those of the config's files, in canonical order.
func (e *Engine) Scripts() ([]Script, error) {
	stored, err := e.stored()
	if err != nil {
		return nil, err
	}
	cfg := e.Config()
	var scripts []Script
	for name, path := range cfg.Scripting.Files {
		source, err := textfile.Read(path)
		if err != nil {
			return nil, err
		}
		scripts = append(scripts, Script{store.Script{Name: wire.MustName(name), Source: source}, path, cfg.Scripting.Enabled})
	}
	for _, one := range stored.Scripts {
		scripts = append(scripts, Script{Script: one, Active: runsStored(cfg, one.Name)})
	}
	slices.SortStableFunc(scripts, func(a, b Script) int { return wire.Compare(a.Name, b.Name) })
	return scripts, nil
}

// SetScript stores a script if it compiles; errors call it filename. It reports
// whether the config lets the script answer.
func (e *Engine) SetScript(name wire.Name, filename string, source []byte) (active bool, err error) {
	if _, err := script.Compile(filename, source); err != nil {
		return false, err
	}
	err = e.change(subtree(name), func(data *store.Data) error {
		if _, isFile := e.Config().Scripting.Files[name.String()]; isFile {
			return errConfigured(name)
		}
		return data.SetScript(name, source)
	})
	return runsStored(e.Config(), name), err
}

// DeleteScript removes a stored script.
func (e *Engine) DeleteScript(name wire.Name) error {
	return e.change(subtree(name), func(data *store.Data) error { return data.DeleteScript(name) })
}

// CheckContents reports whether the scripts and zones of a backup would load.
func CheckContents(contents store.Contents) error {
	for _, one := range contents.Scripts {
		if _, err := script.Compile(one.Name.String(), one.Source); err != nil {
			return err
		}
	}
	_, err := local.Build(local.Options{Zones: contents.Zones})
	return err
}
