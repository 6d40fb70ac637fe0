package store

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// AddZone stores a new zone, or returns ErrExists. Like every change to a zone,
// it is refused if the result would fail local.Check.
func (d *Data) AddZone(zone local.Zone) error {
	return about("zone", zone.Name, d.update(func(t *table) error {
		if t.has(keyFor(zonePrefix, zone.Name)) {
			return ErrExists
		}
		return putZone(t, zone)
	}))
}

// SetZone stores a zone in place of any that has its name.
func (d *Data) SetZone(zone local.Zone) error {
	return about("zone", zone.Name, d.update(func(t *table) error { return putZone(t, zone) }))
}

// Zone returns a zone with its records, or ErrNotFound.
func (d *Data) Zone(name wire.Name) (zone local.Zone, err error) {
	err = d.view(func(t *table) error {
		zone, err = getZone(t, name)
		return err
	})
	return zone, about("zone", name, err)
}

// Zones returns all zones in the canonical order of their names.
func (d *Data) Zones() ([]local.Zone, error) {
	contents, err := d.contents(zonePrefix)
	return contents.Zones, err
}

// DeleteZone removes a zone with its records, or returns ErrNotFound.
func (d *Data) DeleteZone(name wire.Name) error {
	return about("zone", name, d.delete(keyFor(zonePrefix, name)))
}

// AddRecords adds all the records to a zone or none. It returns ErrExists if the
// zone has one of them, whatever its TTL, and ErrNotFound if there is no such zone.
func (d *Data) AddRecords(name wire.Name, records ...dns.RR) error {
	return d.editZone(name, func(zone *local.Zone) error {
		// The same record can be spelled in many ways, but is decoded in only one.
		added, err := roundTrip(local.Zone{Name: name, Records: records})
		if err != nil {
			return err
		}
		for _, rr := range added.Records {
			if slices.ContainsFunc(zone.Records, func(have dns.RR) bool { return dns.IsDuplicate(have, rr) }) {
				return fmt.Errorf("this %s record of %s %w", wire.Type(rr.Header().Rrtype), rr.Header().Name, ErrExists)
			}
			zone.Records = append(zone.Records, rr)
		}
		return nil
	})
}

// DeleteRecords removes the records that match, which must not call d, and
// returns how many. It returns ErrNotFound if none does or there is no such zone.
func (d *Data) DeleteRecords(name wire.Name, match func(dns.RR) bool) (int, error) {
	var deleted int
	err := d.editZone(name, func(zone *local.Zone) error {
		before := len(zone.Records)
		zone.Records = slices.DeleteFunc(zone.Records, match)
		if deleted = before - len(zone.Records); deleted == 0 {
			return fmt.Errorf("record %w", ErrNotFound)
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return deleted, nil
}

func (d *Data) editZone(name wire.Name, edit func(*local.Zone) error) error {
	return about("zone", name, d.update(func(t *table) error {
		zone, err := getZone(t, name)
		if err != nil {
			return err
		}
		if err := edit(&zone); err != nil {
			return err
		}
		return putZone(t, zone)
	}))
}

func getZone(t *table, name wire.Name) (local.Zone, error) {
	value, err := t.get(keyFor(zonePrefix, name))
	if err != nil {
		return local.Zone{}, err
	}
	return decodeZone(name, slices.Clone(value))
}

func putZone(t *table, zone local.Zone) error {
	value, err := encodeZone(zone)
	if err != nil {
		return err
	}
	return t.put(keyFor(zonePrefix, zone.Name), value)
}

// A zone's value is a byte of flags and then its records in wire form.
const flagMissingIsNoData = 1

func encodeZone(zone local.Zone) ([]byte, error) {
	if err := local.Check(zone.Name, zone.Records); err != nil {
		return nil, err
	}
	value := []byte{0}
	if zone.MissingIsNoData {
		value[0] |= flagMissingIsNoData
	}
	for _, rr := range zone.Records {
		packed := make([]byte, dns.Len(rr)+1)
		end, err := dns.PackRR(dns.Copy(rr), packed, 0, nil, false)
		if err == nil {
			_, _, err = dns.UnpackRR(packed[:end], 0) // never store what can't be read back
		}
		if err != nil {
			return nil, fmt.Errorf("%s record of %s: %w", wire.Type(rr.Header().Rrtype), rr.Header().Name, err)
		}
		value = append(value, packed[:end]...)
	}
	return value, nil
}

func decodeZone(name wire.Name, value []byte) (local.Zone, error) {
	if len(value) == 0 {
		return local.Zone{}, damaged("zone %s has no settings", name)
	}
	zone := local.Zone{Name: name, MissingIsNoData: value[0]&flagMissingIsNoData != 0}
	for rest := value[1:]; len(rest) > 0; {
		rr, end, err := dns.UnpackRR(rest, 0)
		if err != nil {
			return local.Zone{}, damaged("a record of zone %s is unreadable: %v", name, err)
		}
		zone.Records, rest = append(zone.Records, rr), rest[end:]
	}
	return zone, nil
}

func roundTrip(zone local.Zone) (local.Zone, error) {
	value, err := encodeZone(zone)
	if err != nil {
		return local.Zone{}, err
	}
	return decodeZone(zone.Name, value)
}
