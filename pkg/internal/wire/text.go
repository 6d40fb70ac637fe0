package wire

import (
	"encoding/hex"
	"fmt"

	"github.com/miekg/dns"
)

// FromRRs groups the library's records into RRsets. It fails on a record whose
// data can't be encoded or lacks its type's shape.
func FromRRs(rrs ...dns.RR) ([]RRset, error) {
	var group grouper
	for _, rr := range rrs {
		buf := make([]byte, dns.Len(rr)+1)
		end, err := dns.PackRR(dns.Copy(rr), buf, 0, nil, false) // packing writes to the header
		if err != nil {
			return nil, fmt.Errorf("%s record of %s: %w", Type(rr.Header().Rrtype), rr.Header().Name, err)
		}
		r := reader{msg: buf[:end]}
		name, fixed, err := r.owner(recordFixedLen)
		if err != nil {
			return nil, fmt.Errorf("record of %s: %w", rr.Header().Name, err)
		}
		typ, class := Type(be16(fixed)), Class(be16(fixed[2:]))
		data, ok := expandData(new([]byte), r.msg, r.at, end, typ, class)
		if !ok {
			return nil, fmt.Errorf("%s record of %s: its data is missing or incomplete", typ, name)
		}
		group.add(name, typ, class, saneTTL(rr.Header().Ttl), data)
	}
	return group.sets, nil
}

// RRs returns the set's records and then its signatures as the library's types.
// Data that the library can't decode comes in the generic form of RFC 3597.
func (s *RRset) RRs() []dns.RR {
	rrs := make([]dns.RR, 0, len(s.Data)+len(s.Sigs))
	for _, data := range s.Data {
		rrs = append(rrs, s.decode(s.Type, data))
	}
	for _, sig := range s.Sigs {
		rrs = append(rrs, s.decode(TypeRRSIG, sig))
	}
	return rrs
}

func (s *RRset) decode(typ Type, data []byte) dns.RR {
	header := dns.RR_Header{Name: s.Name.String(), Rrtype: uint16(typ), Class: uint16(s.Class), Ttl: s.TTL, Rdlength: uint16(len(data))}
	if rr, _, err := dns.UnpackRRWithHeader(header, data, 0); err == nil {
		return rr
	}
	return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(data)}
}
