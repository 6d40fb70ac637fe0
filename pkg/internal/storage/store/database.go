package store

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// A database is a checked and locked bbolt file. It is not safe for concurrent use.
type database struct {
	spec
	file *os.File
	bolt *bolt.DB
	// openedSize is how much of the file bbolt has mapped at the least.
	openedSize int64
	// broken is set once bbolt has panicked. It may hold its own locks from then
	// on, so it is never called again.
	broken error
}

// A spec says which database to open.
type spec struct {
	loc      *location
	format   format
	maxBytes int64 // 0 for no limit
	readOnly bool
}

// growStep is how far a file grows ahead of its content.
const growStep = 64 << 10

// open opens the database, making it if there is none. It writes to no file
// that it refuses.
func (s spec) open() (*database, error) {
	mode := os.O_RDWR
	if s.readOnly {
		mode = os.O_RDONLY
	}
	file, err := s.loc.lock(s.loc.name, mode)
	if errors.Is(err, fs.ErrNotExist) {
		return s.create()
	} else if err != nil {
		return nil, err
	}
	db := &database{spec: s, file: file}
	version, err := db.check()
	if err == nil && !s.format.readsAsIs(version) {
		err = db.rebuild(version)
	}
	if err != nil {
		db.close()
		return nil, err
	}
	_ = s.loc.folder.Remove(s.loc.tempName()) // a crash may have left one; at worst the next temporary file reuses it
	return db, nil
}

// check attaches bbolt if the file is sound, and returns its format version.
func (db *database) check() (version uint32, err error) {
	info, err := db.file.Stat()
	switch {
	case err != nil:
		return 0, err
	case !info.Mode().IsRegular():
		return 0, errNotRegular
	case info.Size() == 0:
		return 0, damaged("it is empty")
	}
	db.openedSize = info.Size()
	content, err := unix.Mmap(int(db.file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, os.NewSyscallError("mmap", err)
	}
	defer unix.Munmap(content) //nolint:errcheck // fails only for memory that is not mapped
	err = db.recovering(func() (err error) {
		if err = checkPages(content); err == nil {
			version, err = db.checkContent()
		}
		if !errors.Is(err, errNotOurBolt) {
			return err
		}
		if bytes.Contains(content, db.format.magic()) {
			return damaged("its first pages are unreadable")
		}
		return db.format.foreign()
	})
	return version, err
}

func (db *database) checkContent() (version uint32, err error) {
	if err := db.attach(); err != nil {
		return 0, err
	}
	err = db.view(func(t *table) error {
		if t.bucket == nil {
			return errNotOurBolt
		}
		if version, err = t.readHeader(db.format); err != nil {
			return err
		}
		if found := uint64(len(t.keys())); found != t.count {
			return damaged("it holds %d of its %d values", found, t.count)
		}
		return nil
	})
	return version, err
}

// attach hands bbolt the file that we have locked already.
func (db *database) attach() (err error) {
	db.bolt, err = bolt.Open(db.loc.path, 0, &bolt.Options{
		OpenFile:     func(string, int, os.FileMode) (*os.File, error) { return db.file, nil },
		ReadOnly:     db.readOnly,
		Timeout:      lockWait,
		PageSize:     pageSize,
		FreelistType: bolt.FreelistMapType,
		MaxSize:      int(db.maxBytes),
	})
	if err == nil {
		db.bolt.AllocSize = growStep
	}
	return err
}

// recovering turns a panic into an error, that of a mapped page that can't be read too.
func (db *database) recovering(work func() error) (err error) {
	if db.broken != nil {
		return db.broken
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			db.broken = damaged("%v", cause)
			err = db.broken
		}
	}()
	return work()
}

func (db *database) view(read func(*table) error) error {
	return db.recovering(func() error {
		return db.bolt.View(func(tx *bolt.Tx) error {
			defer db.unmapPages(tx)
			return read(&table{tx: tx, bucket: tx.Bucket(bucketName)})
		})
	})
}

// unmapPages leaves what has been read to the page cache. Otherwise a file that
// is read whole, as at start, would count as the daemon's memory from then on.
func (db *database) unmapPages(tx *bolt.Tx) {
	// Past the mapping, the advice would wipe other memory.
	size := min(tx.Size(), db.openedSize)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, db.bolt.Info().Data, uintptr(size), unix.MADV_DONTNEED) // only advice
}

// update makes all of a change or none of it.
func (db *database) update(change func(*table) error) error {
	return db.recovering(func() error {
		return db.bolt.Update(func(tx *bolt.Tx) error {
			t := &table{tx: tx, bucket: tx.Bucket(bucketName)}
			if _, err := t.readHeader(db.format); err != nil {
				return err
			}
			if err := change(t); err != nil {
				return err
			}
			return t.writeHeader(db.format)
		})
	})
}

// usage returns the size of the database's pages, and how much of that is free.
func (db *database) usage() (size, free int64, err error) {
	err = db.view(func(t *table) error {
		stats := db.bolt.Stats()
		size, free = t.tx.Size(), int64(stats.FreePageN+stats.PendingPageN)*pageSize
		return nil
	})
	return size, free, err
}

func (db *database) flock(how int) error {
	return unix.Flock(int(db.file.Fd()), how|unix.LOCK_NB)
}

func (db *database) close() error {
	if db.bolt != nil && db.broken == nil {
		return db.bolt.Close()
	}
	// A mapping that we can't end would keep the lock alive.
	return errors.Join(db.flock(unix.LOCK_UN), db.file.Close())
}
