package store

import (
	"os"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// A draft is a database being written beside its place. It takes that place by
// a rename, so a crash leaves the old file or the new one, and never half of one.
type draft struct {
	db        *database
	pending   []pair
	size      int // of pending
	published bool
}

// draftBatch bounds the memory that one of a draft's transactions takes.
const draftBatch = 2 << 20

// newDraft starts an empty database. The caller must discard it in the end.
func (s spec) newDraft() (*draft, error) {
	file, err := s.place.lock(s.place.draftName(), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	s.place.adopt(file)
	d := &draft{db: &database{spec: s, file: file}}
	if err := d.db.guarded(d.begin); err != nil {
		d.discard()
		return nil, err
	}
	return d, nil
}

func (d *draft) begin() error {
	if err := d.db.file.Truncate(0); err != nil { // a crash may have left one
		return err
	}
	if err := d.db.attach(); err != nil {
		return err
	}
	d.db.bolt.NoSync, d.db.bolt.NoGrowSync = true, true // until it is published
	return d.db.bolt.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucket(bucketName)
		if err != nil {
			return err
		}
		return (&table{bucket: bucket}).writeHeader(d.db.format)
	})
}

// add copies p into the draft.
func (d *draft) add(p pair) error {
	d.pending = append(d.pending, pair{slices.Clone(p.key), slices.Clone(p.value)})
	if d.size += len(p.value); d.size < draftBatch {
		return nil
	}
	return d.flush()
}

func (d *draft) flush() error {
	pairs := d.pending
	d.pending, d.size = nil, 0
	return d.db.update(func(t *table) error { return t.putAll(pairs...) })
}

// publish puts the draft in its place and makes db that database. Once the
// rename is done db is the new one, even if an error follows.
func (d *draft) publish(db *database) error {
	if err := d.flush(); err != nil {
		return err
	}
	if err := d.db.bolt.Sync(); err != nil {
		return err
	}
	place := d.db.place
	if err := place.folder.Rename(place.draftName(), place.name); err != nil {
		return err
	}
	d.published, d.db.bolt.NoSync, d.db.bolt.NoGrowSync = true, false, false
	if db.file != nil {
		db.close()
	}
	*db = *d.db
	return place.sync()
}

// discard removes the draft, unless it was published.
func (d *draft) discard() {
	if !d.published {
		_ = d.db.place.folder.Remove(d.db.place.draftName()) // else the next draft reuses it
		d.db.close()
	}
}

func (s spec) create() (*database, error) {
	d, err := s.newDraft()
	if err != nil {
		return nil, err
	}
	if s.place.has(s.place.name) { // another process was first, or it is a link to nowhere
		d.discard()
		if _, err := s.place.folder.Stat(s.place.name); err != nil {
			return nil, err
		}
		return s.open()
	}
	defer d.discard()
	db := new(database)
	if err := d.publish(db); err != nil {
		if d.published {
			db.close()
		}
		return nil, err
	}
	return db, nil
}

// rebuild replaces the file, whose pairs are of the given version, by an
// up-to-date copy without free pages.
func (db *database) rebuild(version uint32) error {
	d, err := db.newDraft()
	if err != nil {
		return err
	}
	defer d.discard()
	err = db.view(func(t *table) error {
		return t.each(nil, func(p pair) error {
			p, err := db.format.upgrade(p, version)
			if err != nil {
				return err
			}
			return d.add(p)
		})
	})
	if err != nil {
		return err
	}
	return d.publish(db)
}
