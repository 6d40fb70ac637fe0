package api

import (
	"bufio"
	"fmt"
	"io"
	"net/http"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

func describeZone(zone edit.Zone) control.Zone {
	missing := "nxdomain"
	if zone.MissingIsNoData {
		missing = "nodata"
	}
	return control.Zone{Name: zone.Name.String(), Missing: missing, Records: zone.Current().Len(), Configured: zone.Configured}
}

func isNoData(missing string) (bool, error) {
	if missing != "" && missing != "nxdomain" && missing != "nodata" {
		return false, fmt.Errorf(`missing: %q is neither "nxdomain" nor "nodata"`, missing)
	}
	return missing == "nodata", nil
}

func (s *service) listZones(*http.Request) (any, error) {
	return convert(s.engine.Data.Zones(), describeZone), nil
}

func (s *service) addZone(_ *http.Request, wanted control.NewZone) (any, error) {
	name, err := wire.ParseName(wanted.Name)
	if err != nil {
		return nil, err
	}
	noData, err := isNoData(wanted.Missing)
	if err != nil {
		return nil, err
	}
	records, err := parseRecords(name, wanted.Records)
	if err != nil {
		return nil, err
	}
	zone, err := zonefile.NewZone(name, records...)
	if err != nil {
		return nil, fmt.Errorf("zone %s: %w", name, err)
	}
	zone.MissingIsNoData = noData
	return describeZone(edit.Zone{Zone: zone}), s.engine.Data.AddZone(zone)
}

func (s *service) importZone(r *http.Request, name wire.Name) (any, error) {
	old, err := s.engine.Data.Zone(name)
	exists := err == nil
	noData := exists && old.MissingIsNoData
	if missing := r.URL.Query().Get("missing"); missing != "" {
		if noData, err = isNoData(missing); err != nil {
			return nil, err
		}
	}
	filename, text, err := upload(r, name.String())
	if err != nil {
		return nil, err
	}
	zone, err := zonefile.ParseZone(name, text, filename)
	if err != nil {
		return nil, err
	} else if zone.Current().Len() == 0 && exists && old.Current().Len() > 0 { // as from a pipe whose writer has failed
		return nil, fmt.Errorf("%s has no records, so zone %s stays as it is (to empty it, delete it first)", filename, name)
	}
	zone.MissingIsNoData = noData
	return describeZone(edit.Zone{Zone: zone}), s.engine.Data.SetZone(zone)
}

func (s *service) exportZone(_ *http.Request, name wire.Name) (any, error) {
	zone, err := s.engine.Data.Zone(name)
	return download(func(w io.Writer) error {
		out := bufio.NewWriter(w)
		fmt.Fprintf(out, "$ORIGIN %s\n", zone.Name)
		for record := range zone.Current().All() {
			if _, err := fmt.Fprintln(out, recordsOf([]dns.RR{record.RR()})[0]); err != nil {
				return err
			}
		}
		return out.Flush()
	}), err
}

func (s *service) deleteZone(_ *http.Request, name wire.Name) (any, error) {
	return nil, s.engine.Data.DeleteZone(name)
}
