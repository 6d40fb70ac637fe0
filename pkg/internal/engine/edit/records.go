package edit

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// ChangeRecords deletes some records of a stored zone and then adds others: all, or none.
// It returns store.ErrNotFound if the zone lacks one to delete, and store.ErrExists if
// it has one to add, whatever the TTL.
func (e *Editor) ChangeRecords(zone wire.Name, deletes, adds []dns.RR) error {
	var records []zonefile.Record
	for _, rr := range slices.Concat(deletes, adds) {
		record, err := zonefile.Pack(rr)
		if err != nil {
			return fmt.Errorf("zone %s: %w", zone, err)
		}
		records = append(records, record)
	}
	return e.changeRecords(zone, func(z *zonefile.Zone) (*zonefile.Change, error) {
		return z.Prepare(records[:len(deletes)], records[len(deletes):])
	})
}

// DeleteRecords removes those records of one name in a stored zone that match, and counts them.
func (e *Editor) DeleteRecords(zone, owner wire.Name, match func(zonefile.Record) bool) (deleted int, err error) {
	err = e.changeRecords(zone, func(z *zonefile.Zone) (*zonefile.Change, error) {
		records := slices.DeleteFunc(z.Current().Named(owner), func(r zonefile.Record) bool { return !match(r) })
		if deleted = len(records); deleted == 0 {
			return nil, fmt.Errorf("record %w", store.ErrNotFound)
		}
		return z.Prepare(records, nil)
	})
	return deleted, err
}

func (e *Editor) changeRecords(name wire.Name, prepare func(*zonefile.Zone) (*zonefile.Change, error)) error {
	e.Mu.Lock()
	defer e.Mu.Unlock()
	if e.DB == nil {
		return ErrNotOpen
	}
	zone, err := e.Zone(name)
	if err != nil {
		return fmt.Errorf("zone %s: %w", name, store.ErrNotFound)
	} else if zone.Configured {
		return errConfigured(name)
	}
	change, err := prepare(zone.Zone)
	if err != nil {
		return fmt.Errorf("zone %s: %w", name, asStoreError(err))
	}
	next := zone.With(change.New)
	// Routes that failed to build know nothing of the latest delegations or zones.
	rebuild := e.unapplied || e.Routes.Current().LocalOutdatedBy(change)
	if err = e.checkRoom(next); err == nil && rebuild {
		err = e.checkOverrides(e.storedWith(next))
	}
	if err == nil {
		err = e.DB.ChangeZone(change)
	}
	if err == nil {
		e.During(func() { err = e.commit(change, rebuild) })
	}
	return err
}

// commit puts a stored change in force.
func (e *Editor) commit(change *zonefile.Change, rebuild bool) error {
	names := local.Affected(change)
	if len(names) == 0 {
		return nil
	}
	scopes, top := make([]cache.Scope, len(names)), names[0]
	for i, name := range names {
		scopes[i], top = cache.Subtree(name), wire.CommonAncestor(top, name)
	}
	change.Commit()
	defer e.RecordsChanged(scopes) // last, since the old routes may give old answers until they are replaced
	if rebuild {
		return e.apply(cache.Subtree(top))
	}
	return nil
}

func asStoreError(err error) error {
	if _, ok := errors.AsType[zonefile.AbsentError](err); ok {
		return fmt.Errorf("%w was %w", err, store.ErrNotFound)
	} else if _, ok := errors.AsType[zonefile.PresentError](err); ok {
		return fmt.Errorf("%w %w", err, store.ErrExists)
	}
	return err
}
