// Package store keeps state on disk: what can't be rebuilt in data.db, a
// disposable copy of the cache in cache.db, and backups and dumps of the two.
//
// Every value carries a checksum and every file a format version; the layouts
// are in docs/storage.md. A damaged file gives an error and never ends the
// process. All methods are safe for concurrent use.
package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// A pair is a key and its value, the unit of every file.
type pair struct{ key, value []byte }

func (p pair) clone() pair { return pair{bytes.Clone(p.key), bytes.Clone(p.value)} }

// A format is a kind of file, with its history.
type format struct {
	name string
	// upgrades[i] turns a pair of version i+1 into one of version i+2. To change
	// a layout, append a step and add a fixture of the new version. A step is nil
	// if the older pairs can be read as they are.
	upgrades []func(pair) (pair, error)
}

var (
	dataFormat   = format{name: "data", upgrades: []func(pair) (pair, error){nil}} // 2 has zones in parts
	cacheFormat  = format{name: "cache"}
	backupFormat = format{name: "backup", upgrades: dataFormat.upgrades}
	dumpFormat   = format{name: "dump", upgrades: cacheFormat.upgrades}
)

func (f format) version() uint32 { return uint32(len(f.upgrades)) + 1 }

// magic names the format in a way that no text does.
func (f format) magic() []byte { return []byte("\x89shortstop " + f.name + "\x00") }

func (f format) header() []byte { return binary.BigEndian.AppendUint32(f.magic(), f.version()) }

// parseHeader returns the version of a header that we can read, and what follows it.
func (f format) parseHeader(header []byte) (version uint32, rest []byte, err error) {
	rest, ours := bytes.CutPrefix(header, f.magic())
	if !ours || len(rest) < 4 {
		return 0, nil, f.foreign()
	}
	switch version = binary.BigEndian.Uint32(rest); {
	case version == 0:
		return 0, nil, damaged("its format version is 0")
	case version > f.version():
		return 0, nil, fmt.Errorf("%w: its format is version %d and this release reads up to %d; upgrade shortstop",
			ErrNewer, version, f.version())
	}
	return version, rest[4:], nil
}

func (f format) foreign() error {
	return fmt.Errorf("%w: not a shortstop %s file", ErrForeign, f.name)
}

// readsAsIs reports whether the pairs of a version need no upgrade.
func (f format) readsAsIs(version uint32) bool {
	return !slices.ContainsFunc(f.upgrades[version-1:], func(step func(pair) (pair, error)) bool { return step != nil })
}

// upgrade brings a pair of an earlier version up to date.
func (f format) upgrade(p pair, version uint32) (_ pair, err error) {
	for i, step := range f.upgrades[version-1:] {
		if step == nil {
			continue
		}
		if p, err = step(p); err != nil {
			return p, fmt.Errorf("upgrade from format version %d: %w", int(version)+i, err)
		}
	}
	return p, nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum continues sum over the parts.
func checksum(sum uint32, parts ...[]byte) uint32 {
	for _, part := range parts {
		sum = crc32.Update(sum, castagnoli, part)
	}
	return sum
}

// Errors that callers can tell apart with errors.Is.
var (
	ErrExists   = errors.New("already exists")
	ErrNotFound = errors.New("not found")
	ErrLocked   = errors.New("in use by another process")
	ErrDamaged  = errors.New("damaged")
	ErrForeign  = errors.New("of another format")
	ErrNewer    = errors.New("written by a newer release")
)
