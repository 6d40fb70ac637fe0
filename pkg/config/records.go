package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// parseRecords reads text in zone file syntax.
func parseRecords(text, origin string) ([]dns.RR, error) {
	parser := dns.NewZoneParser(strings.NewReader(strings.TrimSpace(text)+"\n"), origin, "")
	parser.SetDefaultTTL(1) // any will do: the records are only checked
	var records []dns.RR
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		records = append(records, rr)
	}
	if err := parser.Err(); err != nil {
		// The library counts lines within the text, not the file.
		reason, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "dns: "), " at line: ")
		return nil, errors.New(reason)
	}
	if len(records) == 0 && !strings.HasPrefix(text, "$") {
		return nil, errors.New("it needs a name, a type and data")
	}
	_, err := wire.FromRRs(records...)
	return records, err
}

// Digest sizes in bytes. A digest of another type is the validator's to judge.
var digestSizes = map[uint8]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}

// parseAnchor returns the zone of a trust anchor.
func parseAnchor(text string) (zone string, err error) {
	records, err := parseRecords(text, ".")
	if err != nil {
		return "", err
	}
	if len(records) != 1 {
		return "", errors.New("each entry holds one record")
	}
	switch rr := records[0].(type) {
	case *dns.DS:
		if size, known := digestSizes[rr.DigestType]; known && len(rr.Digest) != 2*size {
			return "", fmt.Errorf("a digest of type %d has %d hex digits, not %d", rr.DigestType, 2*size, len(rr.Digest))
		}
	case *dns.DNSKEY:
		if rr.PublicKey == "" || rr.Flags&dns.ZONE == 0 || rr.Flags&dns.REVOKE != 0 {
			return "", errors.New("it must hold a zone key that is not revoked (flags 256 or 257)")
		}
	default:
		return "", fmt.Errorf("its type is %s, not DS or DNSKEY", dns.Type(rr.Header().Rrtype))
	}
	return dns.CanonicalName(records[0].Header().Name), nil
}

// anchoredZones lists the zones of the anchors that can be read.
func anchoredZones(anchors []string) []string {
	var zones []string
	for _, text := range anchors {
		if zone, err := parseAnchor(text); err == nil {
			zones = append(zones, zone)
		}
	}
	return zones
}
