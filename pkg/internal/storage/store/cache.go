package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// CacheOptions configures a Cache. The zero value works.
type CacheOptions struct {
	// MaxBytes bounds the file, and a snapshot to half of that. 0 means 512 MiB,
	// and the least is 1 MiB.
	MaxBytes int64
	// The file is compacted when more than CompactThreshold of its pages
	// are free at a check, of which there is one each CompactInterval (an hour).
	CompactThreshold float64
	CompactInterval  time.Duration
	// Snapshot yields all live entries, for rewriting a journal that has grown.
	// It runs with no lock of ours held, and may reuse an entry's memory for the
	// next. Without it, a full journal starts again empty.
	Snapshot iter.Seq[Entry]
	// LiveBytes, if set, estimates the most that a snapshot could take. A journal
	// that is smaller has little to lose by a rewrite.
	LiveBytes func() int64
	// Fingerprint stands for the settings that entries depend on. A file with another
	// starts empty, but for what Outdated, if set, leaves out of the scopes that it returns.
	Fingerprint string
	Outdated    func(fingerprint string) []cache.Scope
	// OwnPath says that no other program's file belongs at this path, so that
	// one we can't recognise at all counts as damaged, not as ErrForeign.
	OwnPath bool
	Logger  *slog.Logger
}

const (
	defaultMaxBytes = 512 << 20
	leastMaxBytes   = 1 << 20
)

// Cache is cache.db: a journal of entries, later ones superseding earlier ones.
// Trouble with the disk is logged, and costs only entries.
type Cache struct {
	opts   CacheOptions
	spec   spec
	buffer buffer

	flushNow      async.Signal
	stop, stopped chan struct{}
	closeOnce     func() error

	mu          sync.Mutex // held across I/O, and so never taken by Append
	journal     *journal   // nil while there is no file, or one that can't be written
	fingerprint string
	loads       int  // calls of Load under way
	loaded      bool // one has finished
	failing     bool // writes are failing, which has been logged
	failedAt    time.Time
	closed      bool
}

// OpenCache opens the file for this process alone, making it and its folder if
// need be. A damaged file is renamed and begun anew. One that is refused, with
// ErrLocked, ErrForeign or ErrNewer, is left as it was. On a full or read-only
// disk the Cache starts empty, and begins to save when it can.
func OpenCache(path string, opts CacheOptions) (*Cache, error) {
	opts.MaxBytes = max(cmp.Or(opts.MaxBytes, defaultMaxBytes), leastMaxBytes)
	opts.CompactInterval = cmp.Or(opts.CompactInterval, time.Hour)
	opts.Logger = cmp.Or(opts.Logger, slog.Default()).With("file", path)
	loc, err := openLocation(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c := &Cache{
		opts: opts, fingerprint: opts.Fingerprint,
		spec:     spec{loc: loc, format: cacheFormat, maxBytes: opts.MaxBytes},
		flushNow: async.NewSignal(), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	c.journal, c.buffer.last, err = openJournal(c.spec, c.fingerprint, opts.Outdated)
	if errors.Is(err, ErrDamaged) || opts.OwnPath && errors.Is(err, ErrForeign) {
		if err = c.setAside(err); err == nil {
			err = c.begin()
		}
	}
	if isFull(err) || isReadOnly(err) && loc.exists(loc.name) {
		c.report(err)
	} else if err != nil {
		loc.folder.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.closeOnce = sync.OnceValue(c.close)
	go c.run()
	return c, nil
}

// Append copies an entry for the writer. It never waits for the disk: when the
// writer is too far behind, the entry is dropped.
func (c *Cache) Append(name wire.Name, data []byte) {
	if c.buffer.add(name, data) {
		c.flushNow.Wake()
	}
}

// Load replays the file in order, while Append goes on. It hands over nothing
// from a file that proves damaged; that is set aside, and no error.
//
// Forget waits for visit, so it must not wait for that. An entry's Data
// shares memory with many others: copy what is kept for long.
func (c *Cache) Load(visit func(Entry)) error {
	c.mu.Lock()
	j := c.journal
	c.loads++
	c.mu.Unlock()

	var keys [][]byte
	err := c.whileCurrent(j, func() (err error) {
		keys, err = j.checkChunks()
		return err
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = c.whileCurrent(j, func() error { return j.replay(keys[i], visit) })
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.loads, c.loaded = c.loads-1, true
	if errors.Is(err, ErrDamaged) && c.journal == j {
		err = c.setAside(err)
	}
	if errors.Is(err, errSuperseded) {
		return nil
	}
	return c.withPath(err)
}

var errSuperseded = errors.New("the journal has been replaced")

// whileCurrent runs work under the lock, if j is still the journal.
func (c *Cache) whileCurrent(j *journal, work func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if j == nil || c.journal != j {
		return errSuperseded
	}
	return work()
}

// Forget durably hides all earlier entries in the scopes, and files the rest under a
// fingerprint, which may be a new one.
//
// Drop those entries from memory first, or Snapshot may bring them back. While
// Load runs, drop them again afterwards: it may have just handed one over.
func (c *Cache) Forget(fingerprint string, scopes ...cache.Scope) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fingerprint = fingerprint
	if !slices.Contains(scopes, cache.Everything) {
		return c.invalidate(func(j *journal) error { return j.forget(fingerprint, scopes, c.buffer.nextSequence) })
	}
	c.dropBuffered()
	return c.invalidate(func(j *journal) error {
		c.journal = newJournal(j.db)
		return j.empty(fingerprint)
	})
}

// invalidate makes a change that must not be lost. If it can't be written, the
// file goes instead, which takes no room on the disk.
func (c *Cache) invalidate(change func(*journal) error) error {
	if c.closed {
		return c.withPath(fs.ErrClosed)
	}
	if c.journal != nil {
		err := change(c.journal)
		if err == nil {
			return nil
		}
		c.report(err)
	}
	c.dropBuffered()
	if err := c.discard(); err != nil {
		return c.withPath(fmt.Errorf("%w (the entries are gone from memory, but return if the daemon restarts before this file can be written)", err))
	}
	return nil
}

// discard leaves no entry on disk. If it fails, the next write starts by emptying the file.
func (c *Cache) discard() error {
	defer c.release()
	if c.journal == nil {
		if !c.spec.loc.exists(c.spec.loc.name) {
			return nil
		}
		// Only a file that proves to be ours may go, and only such a one is written to.
		if err := c.begin(); !isFull(err) {
			return err
		}
	}
	return c.spec.loc.remove()
}

func (c *Cache) dropBuffered() {
	_ = c.buffer.drain(func([]pair) error { return nil }) // fails only if its argument does
}

// Close writes what is buffered and releases the file. A Load under way ends early.
func (c *Cache) Close() error { return c.closeOnce() }

func (c *Cache) close() error {
	close(c.stop)
	<-c.stopped
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report(c.flush())
	c.release()
	c.closed = true
	return c.withPath(c.spec.loc.folder.Close())
}

func (c *Cache) withPath(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", c.spec.loc.path, err)
}
