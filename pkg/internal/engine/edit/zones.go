package edit

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A Zone is a local zone and where it is kept.
type Zone struct {
	zonefile.Zone
	Configured bool // it comes from the config, and is changed there
}

// Zones returns the zones in force, in canonical order.
func (e *Editor) Zones() ([]Zone, error) {
	stored, err := e.Contents()
	configured := e.Routes.Current().ConfiguredZones()
	var zones []Zone
	for _, zone := range configured {
		zones = append(zones, Zone{zone, true})
	}
	for _, zone := range stored.Zones {
		if !routes.HasZone(configured, zone.Name) {
			zones = append(zones, Zone{zone, false})
		}
	}
	slices.SortFunc(zones, func(a, b Zone) int { return wire.Compare(a.Name, b.Name) })
	return zones, err
}

// AddZone stores a zone that does not exist yet.
func (e *Editor) AddZone(zone zonefile.Zone) error {
	return e.changeZone(zone.Name, func(data *store.Data) error { return data.AddZone(zone) })
}

// SetZone stores a zone in place of any that has its name.
func (e *Editor) SetZone(zone zonefile.Zone) error {
	return e.changeZone(zone.Name, func(data *store.Data) error { return data.SetZone(zone) })
}

// DeleteZone removes a stored zone, also one that the config hides.
func (e *Editor) DeleteZone(name wire.Name) error {
	return e.change(cache.Subtree(name), func(data *store.Data) error {
		err := data.DeleteZone(name)
		if err != nil && routes.HasZone(e.Routes.Current().ConfiguredZones(), name) {
			return errConfigured(name)
		}
		return err
	})
}

// AddRecords adds all the records to a stored zone, or none.
func (e *Editor) AddRecords(zone wire.Name, records ...dns.RR) error {
	return e.changeZone(zone, func(data *store.Data) error { return data.AddRecords(zone, records...) })
}

// DeleteRecords removes the records of a stored zone that match, and counts them.
func (e *Editor) DeleteRecords(zone wire.Name, match func(dns.RR) bool) (deleted int, err error) {
	err = e.changeZone(zone, func(data *store.Data) (err error) {
		deleted, err = data.DeleteRecords(zone, match)
		return err
	})
	return deleted, err
}

func (e *Editor) changeZone(name wire.Name, write func(*store.Data) error) error {
	return e.change(cache.Subtree(name), func(data *store.Data) error {
		if routes.HasZone(e.Routes.Current().ConfiguredZones(), name) {
			return errConfigured(name)
		} else if !e.Routes.Current().Config.LocalRecordsOverride {
			return write(data)
		}
		return e.writeUnlessClashing(data, name, write)
	})
}

// writeUnlessClashing takes back a change of a zone that does not fit with the
// others. Left in data.db, it would keep the next daemon from starting.
func (e *Editor) writeUnlessClashing(data *store.Data, name wire.Name, write func(*store.Data) error) error {
	before, err := data.Zones()
	if err != nil {
		return err
	}
	if err := write(data); err != nil {
		return err
	}
	after, err := data.Zones()
	if err == nil {
		err = e.Routes.CheckZones(after)
	}
	if err == nil {
		return nil
	} else if i := slices.IndexFunc(before, func(z zonefile.Zone) bool { return z.Name == name }); i >= 0 {
		return errors.Join(err, data.SetZone(before[i]))
	}
	return errors.Join(err, data.DeleteZone(name))
}

func errConfigured(name wire.Name) error {
	return fmt.Errorf("%s %w in the config: change it there, and reload", name, store.ErrExists)
}
