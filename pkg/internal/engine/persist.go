package engine

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (e *Engine) openJournal(first *plan) (err error) {
	cfg := first.cfg
	if !cfg.Cache.Persist || e.opts.Access == Peek {
		close(e.warm)
		return nil
	}
	e.journal, err = store.OpenCache(cfg.CacheFile(), store.CacheOptions{
		MaxBytes:         4 * int64(cfg.Cache.Size),
		CompactThreshold: cfg.Cache.CompactThreshold,
		CompactInterval:  cfg.Cache.CompactInterval,
		Snapshot:         e.entries,
		LiveBytes:        func() int64 { return int64(e.Cache.Usage().Bytes) },
		Fingerprint:      first.stamp,
		OwnPath:          cfg.Cache.Path == "",
		Logger:           e.log,
	})
	isDefault := cfg.Cache.Path == "" && isUnwritable(err)
	if err != nil && e.opts.Access == Serve && (isDefault || errors.Is(err, store.ErrForeign) || errors.Is(err, store.ErrNewer)) {
		e.log.Warn("the cache is kept in memory only", "cause", err)
		close(e.warm)
		return nil
	} else if err != nil {
		return err
	}
	e.Cache.SetJournal(e.journal)
	e.changing.Lock() // a flush must come after the load, or the load would undo it
	e.workers.Go(func() {
		defer close(e.warm)
		defer e.changing.Unlock()
		defer e.Front.Panics.Catch(nil) // or an entry could end every start
		e.loadJournal()
	})
	return nil
}

// Warm is closed once the cache has been loaded from disk.
func (e *Engine) Warm() <-chan struct{} { return e.warm }

func (e *Engine) entries(yield func(store.Entry) bool) {
	e.Cache.Entries(func(name wire.Name, record []byte) bool { return yield(store.Entry{Name: name, Data: record}) })
}

func (e *Engine) loadJournal() {
	start, l := time.Now(), e.newLoader()
	err := e.journal.Load(func(entry store.Entry) {
		if _, err := l.take(entry); err != nil {
			l.skipped++
		}
	})
	if err != nil {
		e.log.Warn("the cache was not loaded whole", "cause", err)
	}
	if answers := l.pack(); l.links+l.skipped > 0 {
		e.log.Info("cache loaded", "entries", l.links, "answers", answers, "unreadable", l.skipped, "took", time.Since(start).Round(time.Millisecond))
	}
}

// A loader takes entries into the cache, and then packs the answers that were in use.
type loader struct {
	*Engine
	epoch       cache.Epoch
	oldest, now wire.Time
	asked       map[string]struct{}

	links, skipped int
}

func (e *Engine) newLoader() *loader {
	now := wire.Now()
	return &loader{Engine: e, epoch: e.Cache.Epoch(), oldest: stalePolicy(e.Config()).Oldest(now), now: now, asked: map[string]struct{}{}}
}

func (l *loader) take(entry store.Entry) (kept bool, err error) {
	result, err := l.Cache.Restore(l.epoch, entry.Data, l.oldest, l.now)
	if result.Asked != nil {
		l.asked[string(result.Asked)] = struct{}{}
	} else if result.Stored {
		l.links++
	}
	return result.Stored || result.Asked != nil, err
}

func (l *loader) pack() (answers int) {
	scripts := l.current.Load().router.Scripts
	for key := range l.asked {
		if l.ctx.Err() != nil {
			break
		}
		if key := wire.Key(key); !scripts.Covers(key.Name()) && l.Front.Warm(l.ctx, key) {
			answers++
		}
	}
	return answers
}

// routeMark starts an entry of a dump that names the route of those after it. No name starts so.
const routeMark = "\xff"

// privateRoute names the rule or zone that takes a name away from the public
// tree, if any. What one route has said of a name is not true of another.
func (p *plan) privateRoute(name wire.Name) string {
	up := p.router.Resolver.Upstreams.For(wire.NewQuestion(name, wire.TypeA))
	if route := up.Route(); route == wire.RouteRule || route == wire.RouteForwardZone {
		return up.Label
	}
	return ""
}

// Dump writes the cache in a form that LoadDump reads, and counts the entries.
func (e *Engine) Dump(w io.Writer) (count int, err error) {
	<-e.warm
	current, marked := e.current.Load(), ""
	_, err = store.WriteDump(w, func(yield func(store.Entry) bool) {
		for entry := range e.entries {
			if route := current.privateRoute(entry.Name); route != marked {
				if marked = route; !yield(store.Entry{Name: wire.Root, Data: []byte(routeMark + route)}) {
					return
				}
			}
			if count++; !yield(entry) {
				return
			}
		}
	})
	return count, err
}

// LoadDump adds to the cache what is still good in a dump and has the same route
// here, and counts it. A dump that is not whole changes nothing.
func (e *Engine) LoadDump(r io.Reader) (int, error) {
	var entries []store.Entry // read first, so that a slow sender holds up no other change
	err := store.ReadDump(r, func(entry store.Entry) error {
		entries = append(entries, entry)
		return nil
	})
	if err != nil {
		return 0, err
	}
	e.changing.Lock()
	defer e.changing.Unlock()
	l, current, marked := e.newLoader(), e.current.Load(), ""
	for i, entry := range entries {
		if route, isMark := bytes.CutPrefix(entry.Data, []byte(routeMark)); isMark {
			marked = string(route)
			continue
		} else if current.privateRoute(entry.Name) != marked {
			continue
		}
		kept, err := l.take(entry)
		if err != nil {
			return l.links, fmt.Errorf("entry %d of the dump: %w", i+1, err)
		} else if kept && e.journal != nil {
			e.journal.Append(entry.Name, entry.Data)
		}
	}
	e.Cache.FlushAnswers(cache.Everything) // they may rest on links that the dump has replaced
	l.pack()
	return l.links, nil
}
