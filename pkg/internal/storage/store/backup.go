package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Contents is all that data.db or a backup holds.
type Contents struct {
	Scripts    []Script
	Zones      []zonefile.Zone
	NTAs       []NTA
	Anchors    []byte
	Statistics []byte
}

func (d *Data) contents(prefix string) (Contents, error) {
	pairs, err := d.pairs(prefix)
	if err != nil {
		return Contents{}, err
	}
	contents, err := decodeContents(pairs)
	if err != nil {
		return Contents{}, dataError(d.loc.path, err)
	}
	return contents, nil
}

func decodeContents(pairs []pair) (Contents, error) {
	var c Contents
	for _, p := range pairs {
		if err := c.add(p); err != nil {
			return Contents{}, err
		}
	}
	slices.SortFunc(c.Scripts, func(a, b Script) int { return wire.Compare(a.Name, b.Name) })
	slices.SortFunc(c.Zones, func(a, b zonefile.Zone) int { return wire.Compare(a.Name, b.Name) })
	return c, nil
}

func (c *Contents) add(p pair) error {
	if name, ok := nameIn(p.key, scriptPrefix); ok {
		c.Scripts = append(c.Scripts, Script{name, p.value})
		return nil
	}
	if name, ok := nameIn(p.key, zonePrefix); ok {
		zone, err := decodeZone(name, p.value)
		c.Zones = append(c.Zones, zone)
		return err
	}
	if zone, ok := nameIn(p.key, ntaPrefix); ok {
		nta, err := decodeNTA(zone, p.value)
		c.NTAs = append(c.NTAs, nta)
		return err
	}
	switch string(p.key) {
	case anchorsKey:
		c.Anchors = p.value
	case statisticsKey:
		c.Statistics = p.value
	default:
		return damaged("key %.40q is unknown", p.key)
	}
	return nil
}

func nameIn(key []byte, prefix string) (wire.Name, bool) {
	rest, found := bytes.CutPrefix(key, []byte(prefix))
	name, _, ok := wire.CutName(rest)
	return name, found && ok && string(name) == string(rest)
}

// Backup writes a snapshot of one moment. A slow w holds up no other method.
func (d *Data) Backup(w io.Writer) error {
	pairs, err := d.pairs("")
	if err != nil {
		return err
	}
	return writeStream(w, backupFormat, slices.Values(pairs))
}

// Restore replaces everything by a backup, in one transaction, but keeps the
// anchors that it has: the root may have rolled its keys since. Nothing changes
// unless the backup is whole and check, which may be nil, accepts it.
func (d *Data) Restore(r io.Reader, check func(Contents) error) error {
	pairs, err := readBackup(r, check)
	if err != nil {
		return err
	}
	return d.update(func(t *table) error {
		if anchors, err := t.get([]byte(anchorsKey)); err == nil {
			pairs = append(pairs, pair{[]byte(anchorsKey), slices.Clone(anchors)})
		}
		return t.replace(pairs...)
	})
}

// RestoreOverDamaged restores to a file that is not open. If that is damaged or
// of another format it is first renamed, and its new path returned.
func RestoreOverDamaged(path string, r io.Reader, check func(Contents) error) (aside string, err error) {
	pairs, err := readBackup(r, check)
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
	return aside, errors.Join(d.update(func(t *table) error { return t.replace(pairs...) }), d.Close())
}

func setAside(path string) (string, error) {
	loc, err := openLocation(path)
	if err != nil {
		return "", err
	}
	defer loc.folder.Close()
	return loc.setAside()
}

func readBackup(r io.Reader, check func(Contents) error) ([]pair, error) {
	var contents Contents
	pairs, err := readStream(r, backupFormat)
	if err == nil {
		contents, err = decodeContents(pairs)
	}
	if err == nil && check != nil {
		err = check(contents)
	}
	if err != nil {
		return nil, fmt.Errorf("backup: %w (nothing was changed)", err)
	}
	return pairs, nil
}

// ReceiveBackup takes a backup into memory, for Restore to read. It stops at the
// first part that is bad, so a file of another kind is not read to its end.
func ReceiveBackup(r io.Reader) (io.Reader, error) {
	var whole bytes.Buffer
	if _, err := readStream(io.TeeReader(r, &whole), backupFormat); err != nil {
		return nil, fmt.Errorf("backup: %w (nothing was changed)", err)
	}
	return &whole, nil
}
