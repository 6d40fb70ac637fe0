package routes

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A digest stands for the text that something was parsed from.
type digest = [sha256.Size]byte

type hostsFile struct {
	source  digest
	records []dns.RR
	names   map[netip.Addr]string
	flawed  bool // lines were skipped
	watched textfile.Watched
}

func parseHosts(text []byte, from textfile.Watched) (hostsFile, error) {
	hosts, err := local.ReadHosts(text, from.Path)
	return hostsFile{sha256.Sum256(text), hosts.Records, hosts.Names, err != nil, from}, err
}

func (f *files) readZones(cfg *config.Config, previous *files) error {
	var errs []error
	f.zoneSources = map[wire.Name]digest{}
	for _, key := range slices.Sorted(maps.Keys(cfg.Zones)) {
		name := wire.MustName(key)
		if zone, err := f.readZone(name, cfg.Zones[key], previous); err != nil {
			errs = append(errs, prefixed("zone "+name.String(), err))
		} else {
			f.zones = append(f.zones, zone)
		}
	}
	slices.SortFunc(f.zones, func(a, b *zonefile.Zone) int { return wire.Compare(a.Name, b.Name) })
	return errors.Join(errs...)
}

func (f *files) zonesSource() string { return hashOf(f.zoneSources) }

func (f *files) readZone(name wire.Name, source config.Zone, previous *files) (zone *zonefile.Zone, err error) {
	var text []byte
	if source.File != "" {
		if text, err = textfile.Read(source.File, textfile.Large); err != nil {
			return nil, err
		}
	}
	f.zoneSources[name] = sha256.Sum256(fmt.Appendf(nil, "%q %q %x", source.Missing, source.Records, sha256.Sum256(text)))
	if f.zoneSources[name] == previous.zoneSources[name] {
		return FindZone(previous.zones, name), nil
	}
	var records []dns.RR
	if source.File != "" {
		zone, err = zonefile.ParseZone(name, text, source.File)
	} else if records, err = parseRecords(name, source.Records); err == nil {
		zone, err = zonefile.NewZone(name, records...)
	}
	if err == nil {
		zone.MissingIsNoData = source.Missing == "nodata"
	}
	return zone, err
}

func (f *files) readRecords(cfg *config.Config, previous *files) error {
	var errs []error
	f.hosts = map[string]hostsFile{}
	for _, path := range cfg.HostsFiles {
		file := previous.hosts[path]
		file.watched.Path = path
		file.watched.Stat()
		text, err := textfile.Read(path, textfile.Large)
		if err == nil && (file.flawed || sha256.Sum256(text) != file.source) {
			file, err = parseHosts(text, file.watched)
		}
		f.hosts[path], errs = file, append(errs, prefixed("hosts_files", err))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return f.joinRecords(cfg, previous)
}

// joinRecords makes one table of local_records and the hosts files that f holds.
func (f *files) joinRecords(cfg *config.Config, previous *files) error {
	own, err := parseRecords(wire.Root, cfg.LocalRecords)
	if err != nil {
		return prefixed("local_records", err)
	}
	lists, sources := [][]dns.RR{own}, fmt.Appendf(nil, "%q", cfg.LocalRecords)
	for _, path := range cfg.HostsFiles {
		file := f.hosts[path]
		lists, sources = append(lists, file.records), append(sources, file.source[:]...)
	}
	if f.recordsSource = sha256.Sum256(sources); f.recordsSource == previous.recordsSource {
		f.records = previous.records
		return nil
	}
	f.records, err = local.NewRecords(slices.Concat(lists...))
	return prefixed("local records", err)
}

func parseRecords(origin wire.Name, texts []string) (records []dns.RR, err error) {
	for _, text := range texts {
		record, parseErr := zonefile.ParseRecord(origin, text, zonefile.DefaultTTL)
		records, err = append(records, record), errors.Join(err, parseErr)
	}
	return records, err
}

// changedZones names the config's zones and hosts files that are new, or hold other records than in old.
func (v *View) changedZones(old *View) (names []string) {
	for _, zone := range v.files.zones {
		if before := FindZone(old.files.zones, zone.Name); before == nil || before.Hash() != zone.Hash() {
			names = append(names, "zone "+zone.Name.String())
		}
	}
	for _, path := range v.config.HostsFiles {
		if v.files.hosts[path].source != old.files.hosts[path].source {
			names = append(names, path)
		}
	}
	return names
}

// mergeZones lets a zone of the config hide a stored one of the same name.
func (b *Builder) mergeZones(configured, stored []*zonefile.Zone) []*zonefile.Zone {
	zones := slices.Clone(configured)
	for _, zone := range stored {
		if FindZone(configured, zone.Name) != nil {
			b.Logger.Warn("a stored zone is hidden by the config's zone of the same name", "zone", zone.Name)
		} else {
			zones = append(zones, zone)
		}
	}
	return zones
}

// SearchZones is a binary search of zones that are in canonical order.
func SearchZones(zones []*zonefile.Zone, name wire.Name) (at int, found bool) {
	return slices.BinarySearchFunc(zones, name, func(z *zonefile.Zone, name wire.Name) int { return wire.Compare(z.Name, name) })
}

// FindZone returns the one of zones, which are in canonical order, that has the name, or nil.
func FindZone(zones []*zonefile.Zone, name wire.Name) *zonefile.Zone {
	if at, found := SearchZones(zones, name); found {
		return zones[at]
	}
	return nil
}
