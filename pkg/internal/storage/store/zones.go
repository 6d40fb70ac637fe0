package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A zone is a head, which is a byte of flags, and parts that hold its records in the
// order of their IDs. In version 1 there are no parts, and the records follow the flags.
const (
	flagMissingIsNoData = 1
	// partSize is small, since an edit writes a part and its neighbours anew.
	partSize = 8 << 10
	idLen    = 8
)

// partKey is for a part that has no ID below first.
func partKey(zone wire.Name, first uint64) []byte {
	return binary.BigEndian.AppendUint64(keyFor(zonePrefix, zone), first)
}

func appendRecord(part []byte, r zonefile.Record) []byte {
	return append(binary.AppendUvarint(part, r.ID), r.Wire...)
}

// eachRecord decodes a part. The records share its memory.
func eachRecord(part []byte, visit func(zonefile.Record) error) error {
	for len(part) > 0 {
		id, n := binary.Uvarint(part)
		record, rest, ok := zonefile.CutRecord(id, part[max(n, 0):])
		if n <= 0 || !ok {
			return errBadRecord
		} else if err := visit(record); err != nil {
			return err
		}
		part = rest
	}
	return nil
}

// pairsOf yields a zone's head and parts. Each is valid until the next.
func pairsOf(zone *zonefile.Zone) iter.Seq[pair] {
	return func(yield func(pair) bool) {
		p := pair{keyFor(zonePrefix, zone.Name), make([]byte, 1, partSize)}
		if zone.MissingIsNoData {
			p.value[0] |= flagMissingIsNoData
		}
		isHead := true
		for record := range zone.Current().All() {
			if isHead || len(p.value)+len(record.Wire) > partSize {
				if !yield(p) {
					return
				}
				p, isHead = pair{partKey(zone.Name, record.ID), p.value[:0]}, false
			}
			p.value = appendRecord(p.value, record)
		}
		yield(p)
	}
}

// Zones reads all zones, and returns them in the canonical order of their names.
func (d *Data) Zones() ([]*zonefile.Zone, error) {
	contents, err := d.contents(zonePrefix)
	return contents.Zones, err
}

// SetZone stores a zone in place of any that has its name.
func (d *Data) SetZone(zone *zonefile.Zone) error {
	err := checkReadable(zone.Current().All())
	if err == nil {
		err = d.update(func(t *table) error { return putZone(t, zone) })
	}
	return wrapName("zone", zone.Name, err)
}

// DeleteZone removes a zone with its records, or returns ErrNotFound.
func (d *Data) DeleteZone(name wire.Name) error {
	return wrapName("zone", name, d.update(func(t *table) error {
		if !t.has(keyFor(zonePrefix, name)) {
			return ErrNotFound
		}
		return t.deletePrefix(keyFor(zonePrefix, name))
	}))
}

func putZone(t *table, zone *zonefile.Zone) error {
	if err := t.deletePrefix(keyFor(zonePrefix, zone.Name)); err != nil {
		return err
	}
	for p := range pairsOf(zone) {
		if err := t.put(p.key, p.value); err != nil {
			return err
		}
	}
	return nil
}

// checkReadable keeps out what could not be listed or exported as what it is.
func checkReadable(records iter.Seq[zonefile.Record]) error {
	for r := range records {
		if _, _, err := dns.UnpackRR(r.Wire, 0); err != nil {
			return fmt.Errorf("%s record of %s: %w", r.Type(), r.Owner(), err)
		}
	}
	return nil
}

// ChangeZone stores all of a change or none, and writes only the parts that it
// touches. The change must start from the version that is stored.
func (d *Data) ChangeZone(c *zonefile.Change) error {
	name := c.Zone.Name
	if err := checkReadable(slices.Values(c.Added)); err != nil {
		return wrapName("zone", name, err)
	}
	return wrapName("zone", name, d.update(func(t *table) error {
		if head, err := t.get(keyFor(zonePrefix, name)); err != nil {
			return err
		} else if len(head) > 1 { // of version 1
			return putZone(t, c.Zone.With(c.New))
		}
		// In this order, no search meets a page that the transaction has emptied.
		if err := addRecords(t, name, c.Added); err != nil {
			return err
		}
		return deleteRecords(t, name, c.Deleted)
	}))
}

func deleteRecords(t *table, zone wire.Name, records []zonefile.Record) error {
	gone, keys := map[uint64]bool{}, map[string]bool{}
	for _, r := range records {
		gone[r.ID], keys[string(t.keyAtOrBefore(partKey(zone, r.ID)))] = true, true
	}
	for key := range keys {
		part, err := t.get([]byte(key))
		if err != nil {
			return err
		}
		var kept []byte
		err = eachRecord(part, func(r zonefile.Record) error {
			if !gone[r.ID] {
				kept = appendRecord(kept, r)
			}
			return nil
		})
		if err == nil && kept == nil {
			err = t.delete([]byte(key))
		} else if err == nil {
			err = t.put([]byte(key), kept)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// addRecords fills the last part, and then starts others.
func addRecords(t *table, zone wire.Name, records []zonefile.Record) error {
	if len(records) == 0 {
		return nil
	}
	p, head := pair{key: partKey(zone, records[0].ID)}, keyFor(zonePrefix, zone)
	if last := t.keyAtOrBefore(p.key); len(last) > len(head) && bytes.HasPrefix(last, head) {
		value, err := t.get(last)
		if err != nil {
			return err
		}
		p = pair{last, slices.Clone(value)}
	}
	for _, r := range records {
		if len(p.value) > 0 && len(p.value)+len(r.Wire) > partSize {
			if err := t.put(p.key, p.value); err != nil {
				return err
			}
			p = pair{key: partKey(zone, r.ID)}
		}
		p.value = appendRecord(p.value, r)
	}
	return t.put(p.key, p.value)
}

// splitZones gives the zones of version 1 their parts.
func splitZones(t *table) error {
	var old decoder
	err := t.each([]byte(zonePrefix), func(p pair) error {
		if _, isHead := nameIn(p.key, zonePrefix); isHead && len(p.value) > 1 {
			return old.add(p)
		}
		return nil
	})
	if err != nil {
		return err
	}
	contents, err := old.finish()
	for i := 0; i < len(contents.Zones) && err == nil; i++ {
		err = putZone(t, contents.Zones[i])
	}
	return err
}
