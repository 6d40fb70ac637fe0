package engine

import (
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// runsStored reports whether the config lets a stored script answer for name.
func runsStored(cfg *config.Config, name wire.Name) bool {
	s := &cfg.Scripting
	_, hidden := s.Files[name.String()]
	return s.Enabled && !hidden && (len(s.Subdomains) == 0 || slices.Contains(s.Subdomains, name.String()))
}

// A scriptFile is one of scripting.files, with the last text of it that compiled.
type scriptFile struct {
	path   string
	source atomic.Pointer[[]byte]
}

func (f *scriptFile) read() error {
	source, err := textfile.Read(f.path, textfile.Small)
	if err == nil {
		_, err = script.Compile(f.path, source)
	}
	if err == nil {
		f.source.Store(&source)
	}
	return err
}

func readScripts(paths map[string]string) (files map[wire.Name]*scriptFile, err error) {
	files = map[wire.Name]*scriptFile{}
	for _, name := range slices.Sorted(maps.Keys(paths)) {
		file := &scriptFile{path: paths[name]}
		files[wire.MustName(name)], err = file, errors.Join(err, prefixed("scripting.files", file.read()))
	}
	return files, err
}

// loadScripts starts from the files as they were last read: an edit is taken up
// by a reload or after script_cache_ttl, and never by a change of other data.
func (e *Engine) loadScripts(cfg *config.Config, files map[wire.Name]*scriptFile, stored []store.Script) (*script.Engine, error) {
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
	built := false
	defer func() { built = true }()
	return script.New(script.Options{
		Subdomains: slices.AppendSeq(slices.Collect(maps.Keys(sources)), maps.Keys(files)),
		Load: func(name wire.Name) (_ []byte, found bool, err error) {
			if source, ok := sources[name]; ok {
				return source, true, nil
			} else if built {
				err = files[name].read()
			}
			return *files[name].source.Load(), true, err
		},
		OnChange: func(name wire.Name) { e.sourceChanged(subtree(name)) },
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
		source, err := textfile.Read(path, textfile.Small)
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
