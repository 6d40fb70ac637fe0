package config

import (
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Records and anchors are read by the parts that will use them, so that what
// passes here can't fail there.

func (c *Config) checkLocalData(f *findings) {
	checkRecords(f, "local_records", c.LocalRecords, wire.Root)
	for i, path := range c.HostsFiles {
		checkPath(f, indexKey("hosts_files", i), path)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Zones)) {
		c.Zones[name].check(f, entryKey("zones", name), name)
	}
}

func (z Zone) check(f *findings, key, name string) {
	checkName(f, key, name)
	oneOf(f, fieldKey(key, "missing"), z.Missing, "nxdomain", "nodata")
	key = fieldKey(key, "records")
	if z.File != "" && len(z.Records) > 0 {
		f.addf(key, `contradicts "file"; keep one of them`)
	}
	if origin, err := wire.ParseName(name); err == nil {
		if err := zonefile.Check(origin, checkRecords(f, key, z.Records, origin)); err != nil {
			f.addf(key, "%v", err)
		}
	}
}

// checkRecords returns the records that are good.
func checkRecords(f *findings, key string, texts []string, origin wire.Name) []dns.RR {
	var records []dns.RR
	for i, text := range texts {
		if rr, err := zonefile.ParseRecord(origin, text, zonefile.DefaultTTL); err != nil {
			f.addf(indexKey(key, i), "%v", err)
		} else {
			records = append(records, rr)
		}
	}
	return records
}

// anchoredZones lists the zones that have a trust anchor, and notes the bad anchors in f.
func (c *Config) anchoredZones(f *findings) []string {
	var zones []string
	for i, text := range c.TrustAnchors {
		anchors, err := dnssec.ParseAnchors([]string{text})
		if err != nil {
			f.addf(indexKey("trust_anchors", i), "%v", err)
		}
		for zone := range anchors {
			zones = append(zones, zone.String())
		}
	}
	return zones
}

// warnOfUnusedAnchors notes the anchors that no key can match. They fail their own
// zone, which is no reason to refuse all others.
func (c *Config) warnOfUnusedAnchors(f *findings) {
	for i, text := range c.TrustAnchors {
		anchors, _ := dnssec.ParseAnchors([]string{text}) // check has reported the errors
		for zone, sets := range anchors {
			if err := dnssec.CheckDigests(&sets[0]); err != nil {
				f.addf(indexKey("trust_anchors", i), "no key can match it, so all of %s may fail validation: %v", zone, err)
			}
		}
	}
}
