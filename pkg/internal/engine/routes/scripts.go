package routes

import (
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// RunsStored reports whether the config lets a stored script answer for name.
func RunsStored(cfg *config.Config, name wire.Name) bool {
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

// scriptSources returns the scripts in force.
func (s *Set) scriptSources() map[wire.Name][]byte {
	sources := maps.Clone(s.storedScripts)
	for name, file := range s.files.scripts {
		sources[name] = *file.source.Load()
	}
	return sources
}

func storedInForce(cfg *config.Config, stored []store.Script) map[wire.Name][]byte {
	sources := map[wire.Name][]byte{}
	for _, one := range stored {
		if RunsStored(cfg, one.Name) {
			sources[one.Name] = one.Source
		}
	}
	return sources
}

// loadScripts starts from the files as they were last read: an edit is taken up
// by a reload or after script_cache_ttl, and never by a change of other data.
func (b *Builder) loadScripts(cfg *config.Config, files map[wire.Name]*scriptFile, sources map[wire.Name][]byte) (*script.Engine, error) {
	s := &cfg.Scripting
	if !s.Enabled {
		return nil, nil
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
		OnChange: func(name wire.Name) {
			b.OnSourceChange(cache.Change{Answers: b.Current().WithSearch(cache.InScopes(cache.Subtree(name)))})
		},
		Timeout: s.Timeout, CacheTTL: s.CacheTTL, ScriptCacheTTL: s.ScriptCacheTTL,
		Logger: b.Logger,
	})
}
