package zonefile

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// encode returns rr as a set of one, if it is a record that can be served.
func encode(rr dns.RR) (wire.RRset, error) {
	header := rr.Header()
	typ := wire.Type(header.Rrtype)
	switch {
	case header.Name == "":
		return wire.RRset{}, errors.New("the first record has no name; start its line with one, or with @")
	case typ == 0 || typ.IsMeta():
		return wire.RRset{}, fmt.Errorf("%s is not a type that holds data", typ)
	case header.Class == 0 || header.Class == dns.ClassNONE || header.Class == dns.ClassANY:
		return wire.RRset{}, fmt.Errorf("%s is not a class that holds data", dns.Class(header.Class))
	case header.Ttl > math.MaxInt32:
		return wire.RRset{}, fmt.Errorf("TTL %d is above the limit of %d", header.Ttl, math.MaxInt32)
	}
	sets, err := wire.FromRRs(rr)
	if err != nil {
		return wire.RRset{}, err
	}
	set := sets[0]
	if len(set.Data) > 0 && len(set.Data[0]) == 0 && !mayBeEmpty(rr) {
		return wire.RRset{}, fmt.Errorf("%s record of %s: its data is missing", typ, set.Name)
	}
	return set, nil
}

func mayBeEmpty(rr dns.RR) bool {
	switch rr.(type) {
	case *dns.RFC3597, *dns.NULL, *dns.APL:
		return true
	}
	return false
}

// The bounds of a zone. Its text says little of either, since $GENERATE multiplies it.
const (
	MaxRecords  = 1_000_000
	maxZoneSize = 128 << 20
)

var (
	errZoneTooLong  = fmt.Errorf("too many records: the limit is %d", MaxRecords)
	errZoneTooLarge = fmt.Errorf("the records take more than the limit of %d MiB", maxZoneSize>>20)
)

// A checker finds records that contradict earlier ones, or that a zone has no room for.
type checker struct {
	apex   wire.Name // empty for records that belong to no zone
	owners map[owner]ownerTypes

	records, size int
}

type owner struct {
	name  wire.Name
	class wire.Class
}

// ownerTypes is what an owner has so far.
type ownerTypes struct {
	cname, dname, soa []byte    // the types of which a name has one record at most
	other             wire.Type // any type that can't stand beside a CNAME
}

func newChecker(apex wire.Name) *checker {
	return &checker{apex: apex, owners: map[owner]ownerTypes{}}
}

func (c *checker) add(rr dns.RR) error {
	set, err := encode(rr)
	if err != nil {
		return err
	}
	c.records, c.size = c.records+1, c.size+dns.Len(rr)
	switch {
	case c.apex != "" && c.records > MaxRecords:
		return errZoneTooLong
	case c.apex != "" && c.size > maxZoneSize:
		return errZoneTooLarge
	case len(set.Data) == 0 || set.Type == wire.TypeNSEC:
		return nil // signatures and NSEC may stand beside anything (RFC 4035 §2.5)
	case set.Type == wire.TypeSOA && c.apex != "" && set.Name != c.apex:
		return fmt.Errorf("the SOA record is for %s, but the zone is %s", set.Name, c.apex)
	case set.Type == wire.TypeCNAME && set.Name == c.apex:
		return fmt.Errorf("%s is the top of its zone, where a CNAME can't be; give its addresses instead", set.Name)
	}
	key := owner{set.Name, set.Class}
	held := c.owners[key]
	err = held.add(&set)
	c.owners[key] = held
	return err
}

func (h *ownerTypes) add(set *wire.RRset) error {
	if only := h.single(set.Type); only != nil {
		data := wire.CanonicalData(set.Type, set.Data[0])
		if *only != nil && !bytes.Equal(*only, data) {
			return fmt.Errorf("%s has two %s records; a name may have only one", set.Name, set.Type)
		}
		*only = data
	}
	if set.Type != wire.TypeCNAME {
		h.other = set.Type
	}
	if h.cname != nil && h.other != 0 {
		return fmt.Errorf("%s has both CNAME and %s records; a CNAME must be alone", set.Name, h.other)
	}
	return nil
}

func (h *ownerTypes) single(typ wire.Type) *[]byte {
	switch typ {
	case wire.TypeCNAME:
		return &h.cname
	case wire.TypeDNAME:
		return &h.dname
	case wire.TypeSOA:
		return &h.soa
	default:
		return nil
	}
}

// RRsets checks records and gathers them into sets.
func RRsets(apex wire.Name, rrs []dns.RR) ([]wire.RRset, error) {
	check := newChecker(apex)
	for _, rr := range rrs {
		if err := check.add(rr); err != nil {
			return nil, err
		}
	}
	return wire.FromRRs(rrs...)
}

// Check reports whether records can be served together as the zone origin.
func Check(origin wire.Name, records []dns.RR) error {
	_, err := RRsets(origin, records)
	return err
}
