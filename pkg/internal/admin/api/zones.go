package api

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

func describeZone(zone edit.Zone) control.Zone {
	missing := "nxdomain"
	if zone.MissingIsNoData {
		missing = "nodata"
	}
	return control.Zone{Name: zone.Name.String(), Missing: missing, Records: len(zone.Records), Configured: zone.Configured}
}

func isNoData(missing string) (bool, error) {
	if missing != "" && missing != "nxdomain" && missing != "nodata" {
		return false, fmt.Errorf(`missing: %q is neither "nxdomain" nor "nodata"`, missing)
	}
	return missing == "nodata", nil
}

func (s *service) zone(name wire.Name) (zonefile.Zone, error) {
	zones, err := s.engine.Data.Zones()
	if err != nil {
		return zonefile.Zone{}, err
	}
	for _, zone := range zones {
		if zone.Name == name {
			return zone.Zone, nil
		}
	}
	return zonefile.Zone{}, fmt.Errorf("zone %s %w", name, store.ErrNotFound)
}

func (s *service) listZones(*http.Request) (any, error) {
	found, err := s.engine.Data.Zones()
	return convert(found, describeZone), err
}

func (s *service) addZone(_ *http.Request, wanted control.NewZone) (_ any, err error) {
	var zone zonefile.Zone
	if zone.Name, err = wire.ParseName(wanted.Name); err != nil {
		return nil, err
	}
	if zone.MissingIsNoData, err = isNoData(wanted.Missing); err != nil {
		return nil, err
	}
	if zone.Records, err = parseRecords(zone.Name, wanted.Records); err != nil {
		return nil, err
	}
	return describeZone(edit.Zone{Zone: zone}), s.engine.Data.AddZone(zone)
}

func (s *service) importZone(r *http.Request, name wire.Name) (any, error) {
	zone, err := s.zone(name)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	if missing := r.URL.Query().Get("missing"); missing != "" {
		if zone.MissingIsNoData, err = isNoData(missing); err != nil {
			return nil, err
		}
	}
	filename, text, err := upload(r, name.String())
	if err != nil {
		return nil, err
	}
	records, err := zonefile.ParseZone(name, text, filename)
	if err != nil {
		return nil, err
	} else if len(records) == 0 && len(zone.Records) > 0 { // as from a pipe whose writer has failed
		return nil, fmt.Errorf("%s has no records, so zone %s stays as it is (to empty it, delete it first)", filename, name)
	}
	zone.Name, zone.Records = name, records
	return describeZone(edit.Zone{Zone: zone}), s.engine.Data.SetZone(zone)
}

func (s *service) exportZone(_ *http.Request, name wire.Name) (any, error) {
	zone, err := s.zone(name)
	return download(func(w io.Writer) error {
		out := bufio.NewWriter(w)
		fmt.Fprintf(out, "$ORIGIN %s\n", zone.Name)
		for _, record := range recordsOf(zone.Records) {
			fmt.Fprintln(out, record)
		}
		return out.Flush()
	}), err
}

func (s *service) deleteZone(_ *http.Request, name wire.Name) (any, error) {
	return nil, s.engine.Data.DeleteZone(name)
}
