package store

import (
	"errors"
	"time"

	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	commitInterval = time.Second
	// A journal below rewriteFloor is not worth rewriting.
	rewriteFloor = 8 << 20
	// rewriteBackoff is the pause after a failed rewrite, as on a full disk.
	rewriteBackoff = time.Minute
)

// run is the writer. It alone rewrites and compacts the file.
func (c *Cache) run() {
	defer close(c.stopped)
	ticker := time.NewTicker(commitInterval)
	defer ticker.Stop()
	nextRewrite, nextCompaction := time.Now(), time.Now().Add(c.opts.CompactInterval)
	for {
		select {
		case <-c.stop:
			return
		case <-ticker.C:
		case <-c.flushNow:
		}
		now := time.Now()
		if j, since := c.commit(); j != nil && !now.Before(nextRewrite) && !c.checkMaintenance(c.rewrite(j, since)) {
			nextRewrite = now.Add(rewriteBackoff)
		}
		if !now.Before(nextCompaction) {
			c.checkMaintenance(c.compact())
			nextCompaction = now.Add(c.opts.CompactInterval)
		}
	}
}

// commit writes what is buffered. If the journal is due for a rewrite it is
// returned, with a sequence number above those of all its tombstones. No entry
// that these hide is still in the buffer.
func (c *Cache) commit() (due *journal, since uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.flush()
	full := errors.Is(err, bolterrors.ErrMaxSizeReached)
	if !full {
		c.report(err)
	}
	if c.journal != nil && c.loaded && c.loads == 0 && (full || c.needsRewrite()) {
		return c.journal, c.buffer.nextSequence()
	}
	return nil, 0
}

func (c *Cache) flush() error {
	return c.buffer.drain(func(chunks []pair) error {
		if c.journal == nil {
			if err := c.begin(); err != nil {
				return err
			}
		}
		err := c.journal.write(chunks...)
		// A small write may find room where the next large one won't.
		if err == nil && c.failing && time.Since(c.failedAt) > rewriteBackoff {
			c.failing = false
			c.opts.Logger.Info("the cache is being saved again")
		}
		return err
	})
}

// begin makes a new journal after the file has gone.
func (c *Cache) begin() error {
	j, _, err := openJournal(c.spec, c.fingerprint, nil)
	if err != nil {
		return err
	}
	if err := j.empty(c.fingerprint); err != nil { // whatever is there now has missed our tombstones
		j.db.close()
		return err
	}
	c.journal = j
	return nil
}

func (c *Cache) needsRewrite() bool {
	size, free, err := c.journal.db.usage()
	c.report(err)
	if err != nil {
		return false
	}
	used := size - free
	worthRewriting := max(2*c.journal.snapshotBytes, rewriteFloor)
	if c.opts.LiveBytes != nil {
		worthRewriting = max(worthRewriting, c.opts.LiveBytes())
	}
	return used > c.opts.MaxBytes/4*3 || c.opts.Snapshot != nil && used > worthRewriting
}

// rewrite replaces a journal by a snapshot. Meanwhile new entries wait in the
// buffer, and Forget goes on in the old file; its tombstones are carried over.
func (c *Cache) rewrite(old *journal, since uint64) error {
	d, err := c.spec.newTempDB()
	if err != nil {
		return err
	}
	defer d.discard()
	fresh := newJournal(old.db)
	if fresh.snapshotBytes, err = c.writeSnapshot(d); err != nil {
		return err
	}
	return c.whileCurrent(old, func() error {
		if c.loads > 0 {
			return errSuperseded
		}
		d.pending = append(d.pending, pair{fingerprintKey, []byte(c.fingerprint)})
		for gone, sequence := range old.forgotten {
			if sequence > since {
				fresh.forgotten[gone] = sequence
				d.pending = append(d.pending, tombstone(gone, sequence))
			}
		}
		err := d.publish(old.db)
		if d.published {
			c.journal = fresh
		}
		return err
	})
}

func (c *Cache) writeSnapshot(d *tempDB) (size int64, err error) {
	if c.opts.Snapshot == nil {
		return 0, nil
	}
	for chunk := range chunksOf(c.opts.Snapshot) {
		select {
		case <-c.stop:
			return 0, errSuperseded
		default:
		}
		if size+int64(len(chunk)) > c.opts.MaxBytes/2 {
			break
		}
		if err := d.add(pair{sequenceKey(snapshotChunk, uint64(size)), chunk}); err != nil {
			return 0, err
		}
		size += int64(len(chunk))
	}
	return size, d.db.bolt.Sync() // now, so that publishing holds the lock only briefly
}

func (c *Cache) compact() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.journal == nil {
		return nil
	}
	size, free, err := c.journal.db.usage()
	if err == nil && float64(free) > c.opts.CompactThreshold*float64(size) {
		err = c.journal.db.rebuild(cacheFormat.version())
	}
	return err
}

// checkMaintenance reports the outcome of a rewrite or compaction, and whether it was good.
func (c *Cache) checkMaintenance(err error) bool {
	if err == nil || errors.Is(err, errSuperseded) {
		return true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report(err)
	return false
}

// report deals with an error of the file. A run of failures is logged once.
func (c *Cache) report(err error) {
	if errors.Is(err, ErrDamaged) && c.journal != nil {
		err = c.setAside(err)
	}
	if err == nil {
		return
	}
	if !c.failing {
		c.opts.Logger.Warn("the cache can't be saved; answers are not affected", "error", err)
	}
	c.failing, c.failedAt = true, time.Now()
}

// setAside gives up a damaged file. The next write makes a new one.
func (c *Cache) setAside(cause error) error {
	c.release()
	c.dropBuffered() // their tombstones went with the file
	aside, err := c.spec.loc.setAside()
	if err == nil {
		c.opts.Logger.Warn("the saved cache was set aside and starts empty", "cause", cause, "moved_to", aside)
	}
	return err
}

func (c *Cache) release() {
	if c.journal != nil {
		c.journal.db.close()
		c.journal = nil
	}
}
