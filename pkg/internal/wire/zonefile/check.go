package zonefile

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The bounds of a zone. Its text says little of either, since $GENERATE multiplies it.
const (
	MaxRecords  = 2_000_000
	maxZoneSize = 128 << 20
)

var (
	errZoneTooLong  = fmt.Errorf("too many records: the limit is %d", MaxRecords)
	errZoneTooLarge = fmt.Errorf("the records take more than the limit of %d MiB", maxZoneSize>>20)
)

func (v *Version) checkLimits() error {
	if v.count > MaxRecords {
		return errZoneTooLong
	} else if v.size > maxZoneSize {
		return errZoneTooLarge
	}
	return nil
}

// checkPlace finds a record that can't stand where it does in its zone.
func checkPlace(r Record, owner, apex wire.Name) error {
	switch {
	case r.Type() == wire.TypeSOA && owner != apex:
		return fmt.Errorf("the SOA record is for %s, but the zone is %s", owner, apex)
	case r.Type() == wire.TypeCNAME && owner == apex:
		return fmt.Errorf("%s is the top of its zone, where a CNAME can't be; give its addresses instead", owner)
	}
	return nil
}

// checkOwner finds the first of the records of one name and class that contradicts
// an earlier one. It sorts them.
func checkOwner(records []Record) (id uint64, err error) {
	sortByID(records)
	var held ownerTypes
	for _, r := range records {
		if err := held.add(r); err != nil {
			return r.ID, err
		}
	}
	return 0, nil
}

// ownerTypes is what an owner has so far.
type ownerTypes struct {
	cname, dname, soa Record    // the types of which a name has one record at most
	other             wire.Type // any type that can't stand beside a CNAME
}

func (h *ownerTypes) add(r Record) error {
	typ := r.Type()
	if typ == wire.TypeRRSIG || typ == wire.TypeNSEC {
		return nil // they may stand beside anything (RFC 4035 §2.5)
	}
	if only := h.single(typ); only != nil {
		if only.Wire != nil && !only.SameData(r) {
			return fmt.Errorf("%s has two %s records; a name may have only one", r.Owner(), typ)
		}
		*only = r
	}
	if typ != wire.TypeCNAME {
		h.other = typ
	}
	if h.cname.Wire != nil && h.other != 0 {
		return fmt.Errorf("%s has both CNAME and %s records; a CNAME must be alone", r.Owner(), h.other)
	}
	return nil
}

func (h *ownerTypes) single(typ wire.Type) *Record {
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

// RRsets checks records that belong to no zone, and gathers them into sets.
func RRsets(rrs []dns.RR) ([]wire.RRset, error) {
	type owner struct {
		name  wire.Name
		class wire.Class
	}
	owners := map[owner]ownerTypes{}
	for _, rr := range rrs {
		r, err := Pack(rr)
		if err != nil {
			return nil, err
		}
		key := owner{r.Owner(), r.Class()}
		held := owners[key]
		if err := held.add(r); err != nil {
			return nil, err
		}
		owners[key] = held
	}
	return wire.FromRRs(rrs...)
}

// Check reports whether records can be served together as the zone origin.
func Check(origin wire.Name, records []dns.RR) error {
	_, err := NewZone(origin, records...)
	return err
}
