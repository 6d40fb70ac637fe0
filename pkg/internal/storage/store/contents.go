package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Contents is all that data.db or a backup holds.
type Contents struct {
	Scripts    []Script
	Zones      []*zonefile.Zone
	NTAs       []NTA
	Anchors    []byte
	Statistics []byte
}

// add takes any pair but a zone's, and keeps its memory.
func (c *Contents) add(p pair) error {
	if name, ok := nameIn(p.key, scriptPrefix); ok {
		c.Scripts = append(c.Scripts, Script{name, p.value})
		return nil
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

func (d *Data) contents(prefix string) (contents Contents, err error) {
	err = d.view(func(t *table) error {
		var all decoder
		if err := t.each([]byte(prefix), all.add); err != nil {
			return err
		}
		contents, err = all.finish()
		return err
	})
	return contents, err
}

// A decoder makes Contents of pairs that come one by one, a zone's parts after its head.
type decoder struct {
	contents Contents
	others   []pair // all but the zones'

	zone  *zonefile.Builder // nil before the first head
	name  wire.Name
	flags byte
}

var errBadRecord = damaged("a record is unreadable")

// add keeps none of the memory of p.
func (d *decoder) add(p pair) error {
	if !bytes.HasPrefix(p.key, []byte(zonePrefix)) {
		p = p.clone()
		d.others = append(d.others, p)
		return d.contents.add(p)
	}
	if name, isHead := nameIn(p.key, zonePrefix); isHead {
		if err := d.endZone(); err != nil {
			return err
		}
		return zoneError(name, d.beginZone(name, p.value))
	}
	end := len(p.key) - idLen
	if name, ok := nameIn(p.key[:max(end, 0)], zonePrefix); !ok || name != d.name {
		return damaged("key %.40q is unknown", p.key)
	}
	return zoneError(d.name, eachRecord(p.value, func(r zonefile.Record) error {
		if r.ID < binary.BigEndian.Uint64(p.key[end:]) {
			return errBadRecord
		}
		return d.zone.Add(r)
	}))
}

func (d *decoder) beginZone(name wire.Name, head []byte) error {
	if len(head) == 0 {
		return damaged("it has no settings")
	}
	d.zone, d.name, d.flags = zonefile.NewBuilder(name), name, head[0]
	for id, rest := uint64(0), head[1:]; len(rest) > 0; id++ {
		record, after, ok := zonefile.CutRecord(id, rest)
		if !ok {
			return errBadRecord
		} else if err := d.zone.Add(record); err != nil {
			return err
		}
		rest = after
	}
	return nil
}

func (d *decoder) endZone() error {
	if d.zone == nil {
		return nil
	}
	zone, err := d.zone.Zone()
	if err == nil {
		zone.MissingIsNoData = d.flags&flagMissingIsNoData != 0
		d.contents.Zones = append(d.contents.Zones, zone)
	}
	return zoneError(d.name, err)
}

// zoneError counts every fault as damage, since only sound zones are stored.
func zoneError(name wire.Name, err error) error {
	if err == nil || errors.Is(err, ErrDamaged) {
		return wrapName("zone", name, err)
	}
	return damaged("zone %s: %v", name, err)
}

func (d *decoder) finish() (Contents, error) {
	if err := d.endZone(); err != nil {
		return Contents{}, err
	}
	slices.SortFunc(d.contents.Scripts, func(a, b Script) int { return wire.Compare(a.Name, b.Name) })
	slices.SortFunc(d.contents.Zones, func(a, b *zonefile.Zone) int { return wire.Compare(a.Name, b.Name) })
	return d.contents, nil
}
