package store

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The keys of data.db. The first two are followed by a name.
const (
	scriptPrefix  = "script/"
	zonePrefix    = "zone/"
	anchorsKey    = "anchors"
	statisticsKey = "statistics"
)

func keyFor(prefix string, name wire.Name) []byte { return []byte(prefix + string(name)) }

// Data is data.db. A change is durable by the time its method returns.
type Data struct {
	mu       sync.Mutex
	loc      *location
	db       *database // nil while there is no room to make the file
	closed   bool
	writeErr error // what keeps changes out, if it was so from the start
}

// OpenData opens the file for this process alone, making it and its folder if
// need be. A file that is refused, with ErrLocked, ErrDamaged, ErrForeign or
// ErrNewer, is left as it was.
//
// On a full or read-only disk it opens what there is, and each change tries again.
func OpenData(path string) (*Data, error) {
	loc, err := openLocation(path)
	if err != nil {
		return nil, dataError(path, err)
	}
	d := &Data{loc: loc}
	if err := d.open(); err != nil {
		loc.folder.Close()
		return nil, dataError(path, err)
	}
	if err := d.view(func(t *table) error { return t.each(nil, func(pair) error { return nil }) }); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Data) open() (err error) {
	d.db, err = spec{loc: d.loc, format: dataFormat}.open()
	switch exists := d.loc.exists(d.loc.name); {
	case isFull(err) && !exists:
		d.writeErr, err = err, nil
	case isReadOnly(err) && exists:
		d.writeErr = err
		d.db, err = spec{loc: d.loc, format: dataFormat, readOnly: true}.open()
	}
	return err
}

// reopen opens the file for writing, or leaves all as it is.
func (d *Data) reopen() error {
	if d.db != nil { // our own lock would keep us out
		if err := d.db.flock(unix.LOCK_UN); err != nil {
			return err
		}
	}
	db, err := spec{loc: d.loc, format: dataFormat}.open()
	switch {
	case err != nil && d.db != nil:
		return errors.Join(err, d.db.flock(unix.LOCK_EX))
	case err != nil:
		return err
	case d.db != nil:
		d.db.close()
	}
	d.db, d.writeErr = db, nil
	return nil
}

// WriteError returns why the file could not be opened for changes, or nil.
func (d *Data) WriteError() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.writeErr
}

// dataError adds the path and a hint to an error that is about the file.
func dataError(path string, err error) error {
	switch {
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrForeign):
		return fmt.Errorf("%s is %w (it is left as it is; move it away, then run `shortstop restore FILE` if you have a backup)", path, err)
	case errors.Is(err, ErrLocked):
		return fmt.Errorf("%s is %w (each daemon needs a state_dir of its own)", path, err)
	case errors.Is(err, ErrNewer):
		return fmt.Errorf("%s was %w", path, err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// Close releases the file.
func (d *Data) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	if d.closed = true; d.db == nil {
		return d.loc.folder.Close()
	}
	return errors.Join(d.db.close(), d.loc.folder.Close())
}

func (d *Data) view(read func(*table) error) error { return d.transact(false, read) }

// update upgrades a file of version 1 along with its first change, so that a disk
// that takes no change does not keep the file from being read.
func (d *Data) update(change func(*table) error) error {
	return d.transact(true, func(t *table) error {
		if err := change(t); err != nil || t.version > 1 {
			return err
		}
		return splitZones(t)
	})
}

// Upgrade brings the file to the latest format, which spares the first change the wait.
func (d *Data) Upgrade() error {
	latest := true
	err := d.view(func(t *table) error {
		if t.bucket == nil {
			return nil
		}
		version, err := t.readHeader(dataFormat)
		latest = version == dataFormat.version()
		return err
	})
	if err != nil || latest {
		return err
	}
	return d.update(func(*table) error { return nil })
}

func (d *Data) transact(write bool, work func(*table) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return dataError(d.loc.path, fs.ErrClosed)
	}
	if write && d.writeErr != nil {
		if err := d.reopen(); err != nil {
			return dataError(d.loc.path, err)
		}
	}
	run := d.db.view
	if write {
		run = d.db.update
	} else if d.db == nil {
		run = func(read func(*table) error) error { return read(&table{}) }
	}
	var refusal error // of the request, and so no fault of the file
	err := run(func(t *table) error {
		refusal = work(t)
		return refusal
	})
	if err == nil || refusal != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	return dataError(d.loc.path, err)
}

func (d *Data) put(key, value []byte) error {
	return d.update(func(t *table) error { return t.put(key, value) })
}

func (d *Data) delete(key []byte) error {
	return d.update(func(t *table) error { return t.delete(key) })
}

// wrapName names the object of an error.
func wrapName(kind string, name wire.Name, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", kind, name, err)
}

// A Script is the Lua source that answers for a subdomain.
type Script struct {
	Name   wire.Name
	Source []byte
}

// SetScript adds or replaces a script.
func (d *Data) SetScript(name wire.Name, source []byte) error {
	return wrapName("script", name, d.put(keyFor(scriptPrefix, name), source))
}

// Script returns a script's source, or ErrNotFound.
func (d *Data) Script(name wire.Name) (source []byte, err error) {
	err = d.view(func(t *table) error {
		source, err = t.get(keyFor(scriptPrefix, name))
		source = slices.Clone(source)
		return err
	})
	return source, wrapName("script", name, err)
}

// Scripts returns all scripts in the canonical order of their names.
func (d *Data) Scripts() ([]Script, error) {
	contents, err := d.contents(scriptPrefix)
	return contents.Scripts, err
}

// DeleteScript removes a script, or returns ErrNotFound.
func (d *Data) DeleteScript(name wire.Name) error {
	return wrapName("script", name, d.delete(keyFor(scriptPrefix, name)))
}

// Anchors returns what SetAnchors stored, or nil.
func (d *Data) Anchors() ([]byte, error) {
	contents, err := d.contents(anchorsKey)
	return contents.Anchors, err
}

// SetAnchors stores the state of the trust anchors (RFC 5011).
func (d *Data) SetAnchors(state []byte) error { return d.put([]byte(anchorsKey), state) }

// Statistics returns what SetStatistics stored, or nil.
func (d *Data) Statistics() ([]byte, error) {
	contents, err := d.contents(statisticsKey)
	return contents.Statistics, err
}

// SetStatistics stores the query statistics.
func (d *Data) SetStatistics(state []byte) error { return d.put([]byte(statisticsKey), state) }
