package store

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// AddZone stores a new zone, or returns ErrExists. Like every change to a zone,
// it is refused if the result would fail zonefile.Check.
func (d *Data) AddZone(zone zonefile.Zone) error {
	return wrapName("zone", zone.Name, d.update(func(t *table) error {
		if t.has(keyFor(zonePrefix, zone.Name)) {
			return ErrExists
		}
		return putZone(t, zone)
	}))
}

// SetZone stores a zone in place of any that has its name.
func (d *Data) SetZone(zone zonefile.Zone) error {
	return wrapName("zone", zone.Name, d.update(func(t *table) error { return putZone(t, zone) }))
}

// Zone returns a zone with its records, or ErrNotFound.
func (d *Data) Zone(name wire.Name) (zone zonefile.Zone, err error) {
	err = d.view(func(t *table) error {
		zone, err = getZone(t, name)
		return err
	})
	return zone, wrapName("zone", name, err)
}

// Zones returns all zones in the canonical order of their names.
func (d *Data) Zones() ([]zonefile.Zone, error) {
	contents, err := d.contents(zonePrefix)
	return contents.Zones, err
}

// DeleteZone removes a zone with its records, or returns ErrNotFound.
func (d *Data) DeleteZone(name wire.Name) error {
	return wrapName("zone", name, d.delete(keyFor(zonePrefix, name)))
}

// AddRecords adds all the records to a zone or none. It returns ErrExists if the
// zone has one of them, whatever its TTL, and ErrNotFound if there is no such zone.
func (d *Data) AddRecords(name wire.Name, records ...dns.RR) error {
	return d.editZone(name, func(zone *zonefile.Zone) error {
		// The same record can be spelled in many ways, but is decoded in only one.
		added, err := roundTrip(zonefile.Zone{Name: name, Records: records})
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
	err := d.editZone(name, func(zone *zonefile.Zone) error {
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

func (d *Data) editZone(name wire.Name, edit func(*zonefile.Zone) error) error {
	return wrapName("zone", name, d.update(func(t *table) error {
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

func getZone(t *table, name wire.Name) (zonefile.Zone, error) {
	value, err := t.get(keyFor(zonePrefix, name))
	if err != nil {
		return zonefile.Zone{}, err
	}
	return decodeZone(name, slices.Clone(value))
}

func putZone(t *table, zone zonefile.Zone) error {
	value, err := encodeZone(zone)
	if err != nil {
		return err
	}
	return t.put(keyFor(zonePrefix, zone.Name), value)
}

// A zone's value is a byte of flags and then its records in wire form.
const flagMissingIsNoData = 1

func encodeZone(zone zonefile.Zone) ([]byte, error) {
	if err := zonefile.Check(zone.Name, zone.Records); err != nil {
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

func decodeZone(name wire.Name, value []byte) (zonefile.Zone, error) {
	if len(value) == 0 {
		return zonefile.Zone{}, damaged("zone %s has no settings", name)
	}
	zone := zonefile.Zone{Name: name, MissingIsNoData: value[0]&flagMissingIsNoData != 0}
	for rest := value[1:]; len(rest) > 0; {
		rr, end, err := dns.UnpackRR(rest, 0)
		if err != nil {
			return zonefile.Zone{}, damaged("a record of zone %s is unreadable: %v", name, err)
		}
		zone.Records, rest = append(zone.Records, rr), rest[end:]
	}
	return zone, nil
}

func roundTrip(zone zonefile.Zone) (zonefile.Zone, error) {
	value, err := encodeZone(zone)
	if err != nil {
		return zonefile.Zone{}, err
	}
	return decodeZone(zone.Name, value)
}
