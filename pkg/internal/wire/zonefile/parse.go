// Package zonefile reads zone files and single records (RFC 1035 §5), checks that
// records can be served together, and holds a zone in a compact form that can be
// edited while it is read. Its errors name the line.
package zonefile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// DefaultTTL is the TTL of records in files that give none.
const DefaultTTL = 3600

// ParseZone reads a zone file in any encoding that textfile knows. Records for
// names outside the zone are kept. An error names the file and the line.
func ParseZone(origin wire.Name, text []byte, filename string) (*Zone, error) {
	text, err := textfile.Decode(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filename, err)
	}
	b, buf := NewBuilder(origin), make([]byte, min(dns.MaxMsgSize, 4*len(text))+2*maxNameLen)
	var lines []int32 // by ID
	line, err := parse(origin, text, DefaultTTL, func(rr dns.RR, line int) error {
		record, err := pack(rr, buf)
		if err != nil {
			return err
		}
		lines = append(lines, int32(line))
		defer clear(buf[:min(len(buf), len(record.Wire))]) // packing may count on zeros
		return b.addNext(record)
	})
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", filename, line, err)
	}
	zone, id, err := b.finish()
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", filename, lines[id], err)
	}
	return zone, nil
}

// ParseRecord reads one record, such as "www 300 A 192.0.2.1". Names without a
// final dot are relative to origin, and a record without a TTL gets defaultTTL.
func ParseRecord(origin wire.Name, text string, defaultTTL uint32) (dns.RR, error) {
	var record dns.RR
	_, err := parse(origin, []byte(strings.TrimSpace(text)), defaultTTL, func(rr dns.RR, _ int) error {
		if record != nil {
			return errNotOne
		}
		record = rr
		_, err := Pack(rr)
		return err
	})
	if err == nil && record == nil {
		err = errNotOne
	}
	if err != nil {
		return nil, fmt.Errorf(`record %.300q: %w (the form is "www 300 A 192.0.2.1")`, text, err)
	}
	return record, nil
}

var errNotOne = errors.New("want exactly one record")

// parse hands take each record of text with its line, or returns an error and its line.
func parse(origin wire.Name, text []byte, ttl uint32, take func(dns.RR, int) error) (int, error) {
	entries := &entryReader{rest: text, restLine: 1, at: padding}
	parser := dns.NewZoneParser(entries, origin.String(), "")
	parser.SetDefaultTTL(ttl)
	international := !wire.IsASCII(text)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		entries.skipPadding()
		if international {
			if err := wire.NamesToASCII(rr); err != nil {
				return entries.line, err
			}
		}
		if err := take(rr, entries.line); err != nil {
			return entries.line, err
		}
	}
	if entries.err != nil { // the parser may take it for the end, or blame the last record
		return entries.line, entries.err
	}
	if err := parser.Err(); err != nil {
		return entries.reached(), withoutPosition(err)
	}
	return 0, nil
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
