// Package zonefile reads zone files and single records (RFC 1035 §5), and checks
// that records can be served together. Its errors name the line.
package zonefile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Zone is the content of an authoritative zone.
type Zone struct {
	Name    wire.Name
	Records []dns.RR
	// MissingIsNoData answers a name that doesn't exist with NODATA, not NXDOMAIN.
	MissingIsNoData bool
}

// DefaultTTL is the TTL of records in files that give none.
const DefaultTTL = 3600

// ParseZone reads a zone file in any encoding that textfile knows. Records for
// names outside the zone are kept. An error names the file and the line.
func ParseZone(origin wire.Name, text []byte, filename string) ([]dns.RR, error) {
	text, err := textfile.Decode(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filename, err)
	}
	rrs, line, err := parse(origin, text, DefaultTTL, newChecker(origin).add)
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", filename, line, err)
	}
	return rrs, nil
}

// ParseRecord reads one record, such as "www 300 A 192.0.2.1". Names without a
// final dot are relative to origin, and a record without a TTL gets defaultTTL.
func ParseRecord(origin wire.Name, text string, defaultTTL uint32) (dns.RR, error) {
	seen := false
	rrs, _, err := parse(origin, []byte(strings.TrimSpace(text)), defaultTTL, func(rr dns.RR) error {
		if seen {
			return errNotOne
		}
		seen = true
		_, err := encode(rr)
		return err
	})
	if err == nil && !seen {
		err = errNotOne
	}
	if err != nil {
		return nil, fmt.Errorf(`record %.300q: %w (the form is "www 300 A 192.0.2.1")`, text, err)
	}
	return rrs[0], nil
}

var errNotOne = errors.New("want exactly one record")

// parse returns the records of text, or an error and its line.
func parse(origin wire.Name, text []byte, ttl uint32, check func(dns.RR) error) ([]dns.RR, int, error) {
	entries := &entryReader{rest: text, restLine: 1, at: padding}
	parser := dns.NewZoneParser(entries, origin.String(), "")
	parser.SetDefaultTTL(ttl)
	international := !wire.IsASCII(text)
	var rrs []dns.RR
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		if international {
			if err := wire.NamesToASCII(rr); err != nil {
				return nil, entries.line, err
			}
		}
		if err := check(rr); err != nil {
			return nil, entries.line, err
		}
		rrs = append(rrs, rr)
	}
	if entries.err != nil { // the parser may take it for the end, or blame the last record
		return nil, entries.line, entries.err
	}
	if err := parser.Err(); err != nil {
		return nil, entries.reached(), withoutPosition(err)
	}
	return rrs, 0, nil
}

// withoutPosition drops the parser's own line number, which counts our padding.
func withoutPosition(err error) error {
	text := strings.TrimPrefix(err.Error(), "dns: ")
	if at := strings.LastIndex(text, " at line: "); at >= 0 {
		text = text[:at]
	}
	if what, early := strings.CutSuffix(text, `: "\n"`); early {
		text = "the record ends too early (" + what + ")"
	}
	return fmt.Errorf("%.300s", text)
}
