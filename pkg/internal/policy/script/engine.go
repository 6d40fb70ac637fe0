// Package script answers questions with Lua scripts.
//
// A Program is one compiled script; an Engine gives each of its subdomains a
// Program and keeps it current. Both are safe for concurrent use, and nothing
// that a script does outlives its run.
//
// gopher-lua parses, compiles and executes the scripts, but it can bound neither
// their time nor their memory, so none of its libraries is opened and none of its
// tables is handed out. Compile rewrites each operation whose cost depends on its
// operands into a call (rewrite.go, operators.go), and those calls, the tables and
// the built-in functions all draw on the run's budget before they work (budget.go).
package script

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Options configures an Engine.
type Options struct {
	Subdomains []wire.Name
	// Load returns a subdomain's script. It may be called for several at once.
	Load func(subdomain wire.Name) (source []byte, found bool, err error)
	// OnChange, if set, is told that a script was found changed, added or removed
	// and that the change is in force. It is called from within Answer, so it must
	// not wait for the queries that are under way.
	OnChange func(subdomain wire.Name)

	Timeout        time.Duration // of one run; 50 ms if 0
	CacheTTL       time.Duration // the longest that an answer may be reused
	ScriptCacheTTL time.Duration // the first query this long after a Load loads again
	Logger         *slog.Logger  // slog.Default if nil
}

// An Engine answers for the subdomains that have scripts. A nil Engine has none.
type Engine struct {
	opts    Options
	scripts map[wire.Name]*script
}

// A script is the current program of a subdomain.
type script struct {
	subdomain wire.Name
	program   atomic.Pointer[Program] // nil while the subdomain has none
	failures  logging.Throttle

	loading sync.Mutex // guards the rest
	loaded  time.Time
	source  []byte // of program
}

// New loads and compiles the scripts. It fails if any of them does. A subdomain
// without a script is no error: its names fall through.
func New(opts Options) (*Engine, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	e := &Engine{opts: opts, scripts: map[wire.Name]*script{}}
	for _, subdomain := range opts.Subdomains {
		s := &script{failures: logging.Throttle{Burst: logBurst}, subdomain: subdomain}
		if _, err := e.load(s); err != nil {
			return nil, err
		}
		if s.program.Load() == nil {
			opts.Logger.Warn("subdomain has no script yet; store one with `shortstop script set`", "subdomain", subdomain)
		}
		e.scripts[subdomain] = s
	}
	return e, nil
}

// load reads a script anew. After an error the old program stays.
func (e *Engine) load(s *script) (changed bool, err error) {
	s.loaded = time.Now()
	source, found, err := e.opts.Load(s.subdomain)
	switch {
	case err != nil:
		return false, fmt.Errorf("load the script of %s: %w", s.subdomain, err)
	case !found:
		return s.program.Swap(nil) != nil, nil
	case s.program.Load() != nil && bytes.Equal(source, s.source):
		return false, nil
	}
	program, err := Compile(s.subdomain.String(), source)
	if err != nil {
		return false, err
	}
	s.source = bytes.Clone(source)
	s.program.Store(program)
	return true, nil
}

// refresh loads a script if that is due. Other queries go on with the old program.
func (e *Engine) refresh(s *script) (changed bool) {
	if !s.loading.TryLock() {
		return false
	}
	defer s.loading.Unlock()
	if time.Since(s.loaded) < e.opts.ScriptCacheTTL {
		return false
	}
	changed, err := e.load(s)
	if err != nil {
		s.failures.Warn(e.opts.Logger, "script not reloaded; the old one stays", "error", err)
	} else if changed {
		e.opts.Logger.Info("script changed", "subdomain", s.subdomain)
	}
	return changed
}

// Covers reports whether name lies within one of the subdomains.
func (e *Engine) Covers(name wire.Name) bool {
	if e == nil {
		return false
	}
	_, _, ok := wire.LongestMatch(e.scripts, name)
	return ok
}

// Answer runs the script of the longest matching subdomain that has one. If
// there is none or it returns nil, answered is false, and step says only how long
// that holds. An error is a *wire.Error, and has been logged.
func (e *Engine) Answer(ctx context.Context, q wire.Question, now wire.Time) (step wire.AnswerStep, answered bool, err error) {
	if e == nil {
		return step, false, nil
	}
	s, program := e.find(q.Name)
	ttl := uint32(min(max(e.opts.CacheTTL/time.Second, 0), math.MaxInt32))
	if step = (wire.AnswerStep{StoredAt: now, Expires: now + wire.Time(ttl)}); program == nil {
		return step, false, nil
	}
	sets, answered, err := program.Run(ctx, q, e.opts.Timeout)
	if err != nil {
		s.failures.Warn(e.opts.Logger, "script failed", "name", q.Name, "type", q.Type, "error", err)
	}
	if asker := askerIn(ctx); asker.readClient {
		step.Expires = now
	}
	if step.Answer = sets; !answered {
		return step, false, err
	}
	if len(sets) == 0 {
		step.Authority = []wire.RRset{wire.NewRRset(s.subdomain, wire.TypeSOA, ttl, wire.SOAData(s.subdomain, ttl))}
	}
	for _, set := range sets {
		ttl = min(ttl, set.TTL)
	}
	step.Expires = min(step.Expires, now+wire.Time(ttl))
	return step, true, nil
}

// logBurst is how many failures of one script are logged in a row.
const logBurst = 10

func (e *Engine) find(name wire.Name) (*script, *Program) {
	for subdomain := range name.Ancestors() {
		s := e.scripts[subdomain]
		if s == nil {
			continue
		}
		if e.refresh(s) && e.opts.OnChange != nil {
			e.opts.OnChange(subdomain)
		}
		if program := s.program.Load(); program != nil {
			return s, program
		}
	}
	return nil, nil
}
