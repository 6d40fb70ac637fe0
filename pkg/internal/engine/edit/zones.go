package edit

import (
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A Zone is a local zone and where it is kept.
type Zone struct {
	*zonefile.Zone
	Configured bool // it comes from the config, and is changed there
}

// storedZones returns the zones of data.db in canonical order. The list must not be changed.
func (e *Editor) storedZones() []*zonefile.Zone {
	if zones := e.zones.Load(); zones != nil {
		return *zones
	}
	return nil
}

func (e *Editor) loadZones(data *store.Data) error {
	zones, err := data.Zones()
	e.zones.Store(&zones)
	return err
}

// Zones returns the zones in force, in canonical order.
func (e *Editor) Zones() []Zone {
	configured := e.Routes.Current().ConfiguredZones()
	var zones []Zone
	for _, zone := range configured {
		zones = append(zones, Zone{zone, true})
	}
	for _, zone := range e.storedZones() {
		if routes.FindZone(configured, zone.Name) == nil {
			zones = append(zones, Zone{zone, false})
		}
	}
	slices.SortFunc(zones, func(a, b Zone) int { return wire.Compare(a.Name, b.Name) })
	return zones
}

// Zone returns the zone in force that has the name, or store.ErrNotFound.
func (e *Editor) Zone(name wire.Name) (Zone, error) {
	if zone := routes.FindZone(e.Routes.Current().ConfiguredZones(), name); zone != nil {
		return Zone{zone, true}, nil
	} else if zone := routes.FindZone(e.storedZones(), name); zone != nil {
		return Zone{zone, false}, nil
	}
	return Zone{}, fmt.Errorf("zone %s %w", name, store.ErrNotFound)
}

// AddZone stores a zone that does not exist yet, and owns it from then on.
func (e *Editor) AddZone(zone *zonefile.Zone) error { return e.putZone(zone, false) }

// SetZone is AddZone in place of any zone that has the name.
func (e *Editor) SetZone(zone *zonefile.Zone) error { return e.putZone(zone, true) }

func (e *Editor) putZone(zone *zonefile.Zone, replace bool) error {
	return e.change(cache.Subtree(zone.Name), func(data *store.Data) error {
		if old, err := e.Zone(zone.Name); old.Configured {
			return errConfigured(zone.Name)
		} else if err == nil && !replace {
			return fmt.Errorf("zone %s: %w", zone.Name, store.ErrExists)
		}
		if err := e.checkRoom(zone); err != nil {
			return err
		}
		zones := e.storedWith(zone)
		if err := e.checkOverrides(zones); err != nil {
			return err
		}
		if err := data.SetZone(zone); err != nil {
			return err
		}
		e.zones.Store(&zones)
		return nil
	})
}

// DeleteZone removes a stored zone, also one that the config hides.
func (e *Editor) DeleteZone(name wire.Name) error {
	return e.change(cache.Subtree(name), func(data *store.Data) error {
		err := data.DeleteZone(name)
		if err == nil {
			e.zones.Store(new(e.storedWithout(name)))
		} else if zone, _ := e.Zone(name); zone.Configured {
			return errConfigured(name)
		}
		return err
	})
}

func (e *Editor) storedWithout(name wire.Name) []*zonefile.Zone {
	return slices.DeleteFunc(slices.Clone(e.storedZones()), func(z *zonefile.Zone) bool { return z.Name == name })
}

func (e *Editor) storedWith(zone *zonefile.Zone) []*zonefile.Zone {
	zones := e.storedWithout(zone.Name)
	at, _ := routes.SearchZones(zones, zone.Name)
	return slices.Insert(zones, at, zone)
}

// checkOverrides refuses zones that do not fit with each other. In data.db, they
// would keep the next daemon from starting.
func (e *Editor) checkOverrides(stored []*zonefile.Zone) error {
	if !e.Routes.Current().Config.LocalRecordsOverride {
		return nil
	}
	return e.Routes.CheckZones(stored)
}

// A total is how much some zones hold.
type total struct{ records, size int }

// maxTotal bounds all zones together. Only growth is refused, so whatever is
// stored already, or was when a backup was made, still loads.
var maxTotal = total{records: 10_000_000, size: 1 << 30}

func (t *total) add(zone *zonefile.Zone) {
	t.records, t.size = t.records+zone.Current().Len(), t.size+zone.Current().Size()
}

// checkRoom reports whether zone may take the place of any that has its name.
func (e *Editor) checkRoom(zone *zonefile.Zone) error {
	var before, after total
	after.add(zone)
	for _, zones := range [][]*zonefile.Zone{e.Routes.Current().ConfiguredZones(), e.storedZones()} {
		for _, other := range zones {
			if before.add(other); other.Name != zone.Name {
				after.add(other)
			}
		}
	}
	if after.records > max(before.records, maxTotal.records) || after.size > max(before.size, maxTotal.size) {
		return fmt.Errorf("zone %s: all zones together would pass the limit of %d records or %d MiB; delete some first",
			zone.Name, maxTotal.records, maxTotal.size>>20)
	}
	return nil
}

func errConfigured(name wire.Name) error {
	return fmt.Errorf("%s %w in the config: change it there, and reload", name, store.ErrExists)
}
