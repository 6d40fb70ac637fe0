// Package store keeps state on disk: what can't be rebuilt in data.db, a
// disposable copy of the cache in cache.db, and backups and dumps of the two.
//
// Every value carries a checksum and every file a format version; the layouts
// are in docs/storage.md. A damaged file gives an error and never ends the
// process. All methods are safe for concurrent use.
package store

import "errors"

// Errors that callers can tell apart with errors.Is.
var (
	ErrExists   = errors.New("already exists")
	ErrNotFound = errors.New("not found")
	ErrLocked   = errors.New("in use by another process")
	ErrDamaged  = errors.New("damaged")
	ErrForeign  = errors.New("of another format")
	ErrNewer    = errors.New("written by a newer release")
)
