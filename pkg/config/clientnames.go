package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A LeaseFile is where a DHCP server keeps its leases.
type LeaseFile struct {
	File   string `json:"file" as:"path"`
	Domain string `json:"domain" as:"name"` // that of the hosts' names
}

// ClientNames holds names for logs and statistics, by IP address.
type ClientNames map[string]string

const (
	defaultLeaseDomain = "lan."
	maxLeaseFiles      = 256
	maxClientNameLen   = 63
)

// parseClientAddr gives an address its one spelling, so that two of them are seen as duplicates.
func parseClientAddr(text string) (string, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return "", fmt.Errorf(`%q is not an IP address (the form is "192.0.2.1": "name")`, text)
	}
	return addr.WithZone("").Unmap().String(), nil
}

func (c *Config) checkClientNames(f *findings) {
	if len(c.DHCPLeases) > maxLeaseFiles {
		f.addf("dhcp_leases", "has %d files, and the limit is %d", len(c.DHCPLeases), maxLeaseFiles)
	}
	for i, leases := range c.DHCPLeases {
		key := indexKey("dhcp_leases", i)
		checkPath(f, fieldKey(key, "file"), leases.File)
		checkName(f, fieldKey(key, "domain"), leases.Domain)
		if leases.Domain == "." {
			f.addf(fieldKey(key, "domain"), `in the root, a host could name itself "com"; choose a domain such as "lan"`)
		}
	}
	for _, addr := range slices.Sorted(maps.Keys(c.ClientNames)) {
		key, name := entryKey("client_names", addr), c.ClientNames[addr]
		if _, err := parseClientAddr(addr); err != nil {
			f.addf(key, "%v", err)
		}
		if name == "" || utf8.RuneCountInString(name) > maxClientNameLen || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
			f.addf(key, "needs a name of up to %d printable characters, not %.80q", maxClientNameLen, name)
		}
	}
}
