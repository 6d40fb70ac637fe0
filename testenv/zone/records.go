package zone

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// DefaultTTL is the TTL of records whose text names none.
const DefaultTTL = 300

// Parse reads records in zone-file syntax, relative to origin. Indentation is
// dropped, so text can follow the Go code around it, and every line names its owner.
func Parse(origin, text string) []dns.RR {
	var trimmed strings.Builder
	fmt.Fprintln(&trimmed, "$TTL", DefaultTTL)
	for line := range strings.Lines(text) {
		fmt.Fprintln(&trimmed, strings.TrimSpace(line))
	}
	parser := dns.NewZoneParser(strings.NewReader(trimmed.String()), dns.Fqdn(origin), origin)
	var records []dns.RR
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		records = append(records, rr)
	}
	return must(records, parser.Err())
}

func header(name string, rrtype uint16, ttl uint32) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl}
}

// copied returns a deep copy, which hooks and callers are free to edit.
func copied(records []dns.RR) []dns.RR {
	copies := make([]dns.RR, len(records))
	for i, rr := range records {
		copies[i] = dns.Copy(rr)
	}
	return copies
}

func format(records []dns.RR) string {
	var text strings.Builder
	for _, rr := range records {
		fmt.Fprintln(&text, rr)
	}
	return text.String()
}

func ofType(records []dns.RR, rrtype uint16) []dns.RR {
	var rrset []dns.RR
	for _, rr := range records {
		if rr.Header().Rrtype == rrtype {
			rrset = append(rrset, rr)
		}
	}
	return rrset
}

// typesOf returns the types among records, sorted.
func typesOf(records []dns.RR) []uint16 {
	var types []uint16
	for _, rr := range records {
		types = append(types, rr.Header().Rrtype)
	}
	slices.Sort(types)
	return slices.Compact(types)
}

func contains(records []dns.RR, rr dns.RR) bool {
	return slices.ContainsFunc(records, func(other dns.RR) bool { return dns.IsDuplicate(rr, other) })
}
