package store

import (
	"os"

	bolt "go.etcd.io/bbolt"
)

// A tempDB is a database being written beside the one it replaces. It does so by
// a rename, so a crash leaves the old file or the new one, and never half of one.
type tempDB struct {
	db        *database
	pending   []pair
	size      int // of pending
	published bool
}

// tempBatch bounds the memory that one of a temporary file's transactions takes.
const tempBatch = 2 << 20

// newTempDB starts an empty database. The caller must discard it in the end.
func (s spec) newTempDB() (*tempDB, error) {
	file, err := s.loc.lock(s.loc.tempName(), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	s.loc.chownToFolder(file)
	d := &tempDB{db: &database{spec: s, file: file}}
	if err := d.db.recovering(d.begin); err != nil {
		d.discard()
		return nil, err
	}
	return d, nil
}

func (d *tempDB) begin() error {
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

// add copies p into the temporary file.
func (d *tempDB) add(p pair) error {
	d.pending = append(d.pending, p.clone())
	if d.size += len(p.value); d.size < tempBatch {
		return nil
	}
	return d.flush()
}

func (d *tempDB) flush() error {
	pairs := d.pending
	d.pending, d.size = nil, 0
	return d.db.update(func(t *table) error { return t.putAll(pairs...) })
}

// publish puts the temporary file in its place and makes db that database. Once the
// rename is done db is the new one, even if an error follows.
func (d *tempDB) publish(db *database) error {
	if err := d.flush(); err != nil {
		return err
	}
	if err := d.db.bolt.Sync(); err != nil {
		return err
	}
	loc := d.db.loc
	if err := loc.folder.Rename(loc.tempName(), loc.name); err != nil {
		return err
	}
	d.published, d.db.bolt.NoSync, d.db.bolt.NoGrowSync = true, false, false
	if db.file != nil {
		db.close()
	}
	*db = *d.db
	return loc.sync()
}

// discard removes the temporary file, unless it was published.
func (d *tempDB) discard() {
	if !d.published {
		_ = d.db.loc.folder.Remove(d.db.loc.tempName()) // else the next temporary file reuses it
		d.db.close()
	}
}

func (s spec) create() (*database, error) {
	d, err := s.newTempDB()
	if err != nil {
		return nil, err
	}
	if s.loc.exists(s.loc.name) { // another process was first, or it is a link to nowhere
		d.discard()
		if _, err := s.loc.folder.Stat(s.loc.name); err != nil {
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
	d, err := db.newTempDB()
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
