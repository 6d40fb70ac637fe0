package routes

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// files is the data that a config holds or names, as of its last load.
type files struct {
	zones     []zonefile.Zone
	records   []dns.RR
	scripts   map[wire.Name]*scriptFile
	resolvers []netip.AddrPort // of resolv_conf
	search    forward.Search
	blocker   *block.Blocker // nil for none
}

// readFiles reports the problems of all files at once.
func readFiles(cfg *config.Config) (*files, error) {
	var read files
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(cfg.Zones)) {
		zone, err := readZone(wire.MustName(name), cfg.Zones[name])
		read.zones, errs = append(read.zones, zone), append(errs, err)
	}
	records, err := parseRecords(wire.Root, cfg.LocalRecords)
	read.records, errs = records, append(errs, prefixed("local_records", err))
	for _, path := range cfg.HostsFiles {
		text, err := textfile.Read(path, textfile.Large)
		if err == nil {
			records, err = local.ParseHosts(text, path)
			read.records = append(read.records, records...)
		}
		errs = append(errs, prefixed("hosts_files", err))
	}
	if cfg.Scripting.Enabled {
		read.scripts, err = readScripts(cfg.Scripting.Files)
		errs = append(errs, err)
	}
	if cfg.ResolvConf != "" {
		read.resolvers, read.search, err = forward.ReadResolvConf(cfg.ResolvConf)
		errs = append(errs, prefixed("resolv_conf", err))
	}
	if cfg.NdotsConfigured() {
		read.search.Ndots = cfg.Ndots
	}
	if cfg.SearchConfigured() {
		read.search.Suffixes = nil
		for _, suffix := range cfg.Search {
			read.search.Suffixes = append(read.search.Suffixes, wire.MustName(suffix))
		}
	}
	return &read, errors.Join(errs...)
}

func readZone(name wire.Name, source config.Zone) (zone zonefile.Zone, err error) {
	zone = zonefile.Zone{Name: name, MissingIsNoData: source.Missing == "nodata"}
	if source.File == "" {
		zone.Records, err = parseRecords(name, source.Records)
	} else if text, readErr := textfile.Read(source.File, textfile.Large); readErr != nil {
		err = readErr
	} else {
		zone.Records, err = zonefile.ParseZone(name, text, source.File)
	}
	return zone, prefixed("zone "+name.String(), err)
}

func parseRecords(origin wire.Name, texts []string) (records []dns.RR, err error) {
	for _, text := range texts {
		record, parseErr := zonefile.ParseRecord(origin, text, zonefile.DefaultTTL)
		records, err = append(records, record), errors.Join(err, parseErr)
	}
	return records, err
}

func prefixed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}

// mergeZones lets a zone of the config hide a stored one of the same name.
func (b *Builder) mergeZones(configured, stored []zonefile.Zone) []zonefile.Zone {
	zones := slices.Clone(configured)
	for _, zone := range stored {
		if HasZone(configured, zone.Name) {
			b.Logger.Warn("a stored zone is hidden by the config's zone of the same name", "zone", zone.Name)
		} else {
			zones = append(zones, zone)
		}
	}
	return zones
}

// HasZone reports whether one of zones has the name.
func HasZone(zones []zonefile.Zone, name wire.Name) bool {
	return slices.ContainsFunc(zones, func(z zonefile.Zone) bool { return z.Name == name })
}
