package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A Backup is all of data.db at one moment. It holds zones in the form that answers
// queries and no other, so it costs no copy of them.
type Backup struct {
	zones  []*zonefile.Zone
	others []pair
}

// Backup takes a snapshot. zones are those that are stored, and must not change until it returns.
func (d *Data) Backup(zones []*zonefile.Zone) (*Backup, error) {
	b := new(Backup)
	for _, zone := range zones {
		b.zones = append(b.zones, zone.With(zone.Current()))
	}
	return b, d.view(func(t *table) error {
		for _, key := range t.keys() {
			if !bytes.HasPrefix(key, []byte(zonePrefix)) {
				value, err := t.get(key)
				if err != nil {
					return err
				}
				b.others = append(b.others, pair{key, slices.Clone(value)})
			}
		}
		return nil
	})
}

// Write writes the backup as a file. A slow w holds up nothing else.
func (b *Backup) Write(w io.Writer) error { return writeStream(w, backupFormat, b.pairs) }

func (b *Backup) pairs(yield func(pair) bool) {
	for _, p := range b.others {
		if !yield(p) {
			return
		}
	}
	for _, zone := range b.zones {
		for p := range pairsOf(zone) {
			if !yield(p) {
				return
			}
		}
	}
}

// ReadBackup decodes a backup as it arrives, and stops at the first part that is bad.
// It fails unless the backup is whole and check, which may be nil, accepts it.
func ReadBackup(r io.Reader, check func(Contents) error) (*Backup, error) {
	var all decoder
	var contents Contents
	err := readStream(r, backupFormat, all.add)
	if err == nil {
		contents, err = all.finish()
	}
	if err == nil && check != nil {
		err = check(contents)
	}
	if err != nil {
		return nil, fmt.Errorf("backup: %w (nothing was changed)", err)
	}
	return &Backup{contents.Zones, all.others}, nil
}

// Zones returns the backup's zones, in the canonical order of their names.
func (b *Backup) Zones() []*zonefile.Zone { return b.zones }

// Restore replaces everything by a backup, in one transaction, but keeps the
// anchors that it has: the root may have rolled its keys since.
func (d *Data) Restore(b *Backup) error {
	return d.update(func(t *table) error {
		anchors, err := t.get([]byte(anchorsKey))
		if err != nil {
			return t.replaceBy(b.pairs)
		}
		anchors = slices.Clone(anchors)
		if err := t.replaceBy(b.pairs); err != nil {
			return err
		}
		return t.put([]byte(anchorsKey), anchors)
	})
}

// RestoreOverDamaged restores to a file that is not open. If that is damaged or
// of another format it is first renamed, and its new path returned.
func RestoreOverDamaged(path string, r io.Reader, check func(Contents) error) (aside string, err error) {
	b, err := ReadBackup(r, check)
	if err != nil {
		return "", err
	}
	d, err := OpenData(path)
	if errors.Is(err, ErrDamaged) || errors.Is(err, ErrForeign) {
		if aside, err = setAside(path); err != nil {
			return "", dataError(path, err)
		}
		d, err = OpenData(path)
	}
	if err != nil {
		return aside, err
	}
	return aside, errors.Join(d.update(func(t *table) error { return t.replaceBy(b.pairs) }), d.Close())
}

func setAside(path string) (string, error) {
	loc, err := openLocation(path)
	if err != nil {
		return "", err
	}
	defer loc.folder.Close()
	return loc.setAside()
}
