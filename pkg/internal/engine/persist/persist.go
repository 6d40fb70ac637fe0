// Package persist keeps the cache in cache.db across restarts, and moves it in dumps.
package persist

import (
	"errors"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Cache is the daemon's cache as it is on disk.
type Cache struct {
	// Mu is held for each change.
	Mu     sync.Locker
	Routes *routes.Builder
	Front  *frontend.Frontend
	// Data, if not nil, lends its folder to dumps that are being loaded.
	Data *store.Data

	journal *store.Cache // nil unless the cache persists
	loaded  chan struct{}
}

// Open starts to load cache.db, and to write to it, unless keep is false.
// A daemon goes on without a file that it may not use.
func (c *Cache) Open(keep bool) (err error) {
	first := c.Routes.Current()
	cfg := first.Config
	if c.loaded = make(chan struct{}); !keep || !cfg.Cache.Persist {
		close(c.loaded)
		return nil
	}
	c.journal, err = store.OpenCache(cfg.CacheFile(), store.CacheOptions{
		MaxBytes:         4 * int64(cfg.Cache.Size),
		CompactThreshold: cfg.Cache.CompactThreshold,
		CompactInterval:  cfg.Cache.CompactInterval,
		Snapshot:         c.entries,
		LiveBytes:        func() int64 { return int64(c.Routes.Cache.Usage().Bytes) },
		Fingerprint:      first.StoredTerms(),
		Outdated:         first.Outdated,
		OwnPath:          cfg.Cache.Path == "",
		Logger:           c.Routes.Logger,
	})
	isDefault := cfg.Cache.Path == "" && safefile.IsUnwritable(err)
	if err != nil && c.Routes.Serving && (isDefault || errors.Is(err, store.ErrForeign) || errors.Is(err, store.ErrNewer)) {
		c.Routes.Logger.Warn("the cache is kept in memory only", "cause", err)
		close(c.loaded)
		return nil
	} else if err != nil {
		return err
	}
	c.Routes.Cache.SetJournal(c.journal)
	c.Mu.Lock() // a flush must come after the load, or the load would undo it
	go func() {
		defer close(c.loaded)
		defer c.Mu.Unlock()
		defer c.Front.Panics.Catch(nil) // or an entry could end every start
		c.loadJournal()
	}()
	return nil
}

// Forget takes the names in the scopes out of the file, and notes that the rest holds under the routes in force.
func (c *Cache) Forget(scopes ...cache.Scope) error {
	if c.journal == nil {
		return nil
	}
	return c.journal.Forget(c.Routes.Current().StoredTerms(), scopes...)
}

// Close writes and releases the file. The caller holds Mu, so the load has ended.
func (c *Cache) Close() error {
	if c.journal == nil {
		return nil
	}
	return c.journal.Close()
}

// Loaded is closed once the cache has been loaded from disk.
func (c *Cache) Loaded() <-chan struct{} { return c.loaded }

func (c *Cache) entries(yield func(store.Entry) bool) {
	c.Routes.Cache.Entries(func(name wire.Name, entry []byte) bool { return yield(store.Entry{Name: name, Data: entry}) })
}

func (c *Cache) loadJournal() {
	start, l, skipped := time.Now(), c.newLoader(), 0
	err := c.journal.Load(func(entry store.Entry) {
		if _, err := l.take(entry); err != nil {
			skipped++
		}
	})
	if err != nil {
		c.Routes.Logger.Warn("the cache was not loaded whole", "cause", err)
	}
	if answers := l.pack(); l.steps+skipped > 0 {
		c.Routes.Logger.Info("cache loaded", "entries", l.steps, "answers", answers, "unreadable", skipped, "took", time.Since(start).Round(time.Millisecond))
	}
}

// A loader takes entries into the cache, and then packs the answers that were in use.
type loader struct {
	*Cache
	epoch    *cache.Epoch
	resolver *resolve.Resolver
	now      wire.Time
	asked    map[string]struct{}
	steps    int
}

func (c *Cache) newLoader() *loader {
	return &loader{Cache: c, epoch: c.Routes.Cache.Epoch(), resolver: c.Routes.Current().Router.Resolver, now: wire.Now(), asked: map[string]struct{}{}}
}

func (l *loader) take(entry store.Entry) (kept bool, err error) {
	result, err := l.Routes.Cache.Restore(l.epoch, entry.Data, l.resolver.RuleFor(entry.Name).Stale.Oldest(l.now), l.now)
	if result.AnswerKey != nil {
		l.asked[string(result.AnswerKey)] = struct{}{}
	} else if result.Stored {
		l.steps++
	}
	return result.Stored || result.AnswerKey != nil, err
}

func (l *loader) pack() (answers int) {
	scripts := l.Routes.Current().Router.Scripts
	for key := range l.asked {
		if l.Routes.Context.Err() != nil {
			break
		}
		if key := wire.Key(key); !scripts.Covers(key.Name()) && l.Front.Warm(l.Routes.Context, key) {
			answers++
		}
	}
	return answers
}
