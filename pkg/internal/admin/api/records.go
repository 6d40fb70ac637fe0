package api

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

func parseRecords(zone wire.Name, texts []string) ([]dns.RR, error) {
	const maxErrors = 10
	var records []dns.RR
	var errs []error
	for _, text := range texts {
		if record, err := zonefile.ParseRecord(zone, text, zonefile.DefaultTTL); err == nil {
			records = append(records, record)
		} else if errs = append(errs, err); len(errs) == maxErrors {
			break
		}
	}
	return records, errors.Join(errs...)
}

func (s *service) listRecords(r *http.Request, name wire.Name) (any, error) {
	zone, err := s.engine.Data.Zone(name)
	if err != nil {
		return nil, err
	}
	f, err := parseFilter(zone.Name, r.URL.Query())
	if err != nil {
		return nil, err
	}
	records := zone.Current().All()
	if f.name != "" {
		records = slices.Values(zone.Current().Named(f.name))
	}
	var found []dns.RR
	for record := range records {
		if f.match(record) {
			found = append(found, record.RR())
		}
	}
	return recordsOf(found), nil
}

func (s *service) addRecords(r *http.Request, zone wire.Name) (any, error) {
	wanted, err := decode[control.NewRecords](r)
	if err != nil {
		return nil, err
	}
	records, err := parseRecords(zone, wanted.Records)
	if err != nil {
		return nil, err
	}
	return recordsOf(records), s.engine.Data.ChangeRecords(zone, nil, records)
}

func (s *service) deleteRecords(r *http.Request, zone wire.Name) (any, error) {
	f, err := parseFilter(zone, r.URL.Query())
	if err != nil {
		return nil, err
	} else if f.name == "" {
		return nil, errors.New("name the records to delete")
	}
	deleted, err := s.engine.Data.DeleteRecords(zone, f.name, f.match)
	return control.Count{Count: deleted}, err
}

// A filter is a control.RecordFilter. Its zero fields match all.
type filter struct {
	name wire.Name
	typ  wire.Type
	data *zonefile.Record
}

func parseFilter(zone wire.Name, params url.Values) (f filter, err error) {
	for key, values := range params { // one that is passed over would widen what a DELETE matches
		if key != "name" && key != "type" && key != "data" {
			return f, fmt.Errorf("%.40q is not a parameter; use name, type and data", key)
		} else if len(values) > 1 {
			return f, fmt.Errorf("%s is given more than once", key)
		}
	}
	name, typ, data := params.Get("name"), params.Get("type"), params.Get("data")
	if name != "" {
		if f.name, err = parseOwner(zone, name); err != nil {
			return f, err
		}
	}
	if typ != "" {
		if f.typ, err = wire.ParseType(typ); err != nil {
			return f, err
		}
	}
	if data != "" {
		rr, err := zonefile.ParseRecord(zone, fmt.Sprintf("%s %s %s", name, typ, data), 0)
		if err != nil {
			return f, err
		}
		record, err := zonefile.Pack(rr)
		f.data = &record
		return f, err
	}
	return f, nil
}

// parseOwner reads a name as a zone file does.
func parseOwner(zone wire.Name, text string) (wire.Name, error) {
	if text == "@" {
		return zone, nil
	} else if !dns.IsFqdn(text) {
		text += "." + strings.TrimPrefix(zone.String(), ".")
	}
	return wire.ParseName(text)
}

// match takes the name for granted.
func (f filter) match(r zonefile.Record) bool {
	return (f.typ == 0 || f.typ == r.Type()) && (f.data == nil || r.SameData(*f.data))
}
