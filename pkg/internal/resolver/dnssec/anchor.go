package dnssec

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// RootAnchors returns the built-in trust anchors: the root's key-signing keys
// of 2017 and 2024, as IANA publishes them.
func RootAnchors() []wire.RRset {
	anchors, err := ParseAnchors([]string{
		". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
		". IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
	})
	if err != nil {
		panic(err)
	}
	return anchors[wire.Root]
}

// ParseAnchors reads DS and DNSKEY records in zone file form, one or more to a
// text. It returns for each zone a DS set, a DNSKEY set, or both.
func ParseAnchors(texts []string) (map[wire.Name][]wire.RRset, error) {
	anchors := map[wire.Name][]wire.RRset{}
	for _, text := range texts {
		sets, err := parseAnchorText(text)
		if err != nil {
			return nil, fmt.Errorf("trust anchor %q: %w", text, err)
		}
		for _, set := range sets {
			for _, data := range set.Data {
				anchors[set.Name] = addAnchor(anchors[set.Name], set.Name, set.Type, data)
			}
		}
	}
	return anchors, nil
}

// addAnchor files a record among one zone's anchors.
func addAnchor(sets []wire.RRset, zone wire.Name, typ wire.Type, data []byte) []wire.RRset {
	set := wire.FindType(sets, typ)
	if set == nil {
		return append(sets, wire.NewRRset(zone, typ, 0, data))
	}
	if !slices.ContainsFunc(set.Data, func(have []byte) bool { return bytes.Equal(have, data) }) {
		set.Data = append(set.Data, data)
	}
	return sets
}

const maxAnchorsPerText = 100

var errNotAnchor = errors.New(`want a DS or DNSKEY record of class IN, such as "example. DS 12345 13 2 <digest>"`)

func parseAnchorText(text string) ([]wire.RRset, error) {
	const byteOrderMark = "\uFEFF"
	parser := dns.NewZoneParser(strings.NewReader(strings.TrimSpace(strings.TrimPrefix(text, byteOrderMark))), ".", "")
	parser.SetDefaultTTL(0)
	var records []dns.RR
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		if err := wire.NamesToASCII(rr); err != nil {
			return nil, err
		}
		if records = append(records, rr); len(records) > maxAnchorsPerText {
			return nil, fmt.Errorf("more than %d records", maxAnchorsPerText)
		}
	}
	if err := parser.Err(); err != nil {
		return nil, fmt.Errorf("%w; %w", err, errNotAnchor)
	}
	sets, err := wire.FromRRs(records...)
	if err != nil {
		return nil, err
	}
	if len(sets) == 0 {
		return nil, errNotAnchor
	}
	for i := range sets {
		if err := checkAnchors(&sets[i]); err != nil {
			return nil, err
		}
	}
	return sets, nil
}

// checkAnchors refuses records that can't serve as anchors.
func checkAnchors(set *wire.RRset) error {
	if set.Class != wire.ClassIN || len(set.Data) == 0 || set.Type != wire.TypeDS && set.Type != wire.TypeDNSKEY {
		return errNotAnchor
	}
	for _, data := range set.Data {
		if len(data) <= keyFixedLen {
			return errors.New("its digest or key is missing")
		}
		if set.Type == wire.TypeDNSKEY {
			if key := newDNSKEY(data); !key.signsZones() || key.revoked() {
				return errors.New("the key is revoked or is not a zone key; want flags 256 or 257 and protocol 3")
			}
		}
	}
	return nil
}

// CheckDigests reports a DS anchor whose digest has the wrong length. Such an
// anchor stays in force and matches no key, as would any other wrong digest.
func CheckDigests(set *wire.RRset) error {
	for _, data := range set.Data {
		if hash, size := digestTypes[data[3]], len(data)-keyFixedLen; set.Type == wire.TypeDS && hash != 0 && size != hash.Size() {
			return fmt.Errorf("its digest has %d hex digits, but digest type %d has %d", 2*size, data[3], 2*hash.Size())
		}
	}
	return nil
}
