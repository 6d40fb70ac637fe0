package zonefile

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Record is one record in uncompressed wire form, which is never changed.
type Record struct {
	// ID rises with the order in which a zone got its records.
	ID   uint64
	Wire []byte

	ownerLen int
}

// fixedLen is the length of type, class, TTL and the length of the data.
const fixedLen = 10

// CutRecord takes a record from the start of data, whose memory it shares.
func CutRecord(id uint64, data []byte) (record Record, rest []byte, ok bool) {
	at := 0
	for at < len(data) && data[at] != 0 && data[at] < 64 {
		at += 1 + int(data[at])
	}
	if at >= maxNameLen || at+1+fixedLen > len(data) || data[at] != 0 {
		return Record{}, nil, false
	}
	end := at + 1 + fixedLen + int(binary.BigEndian.Uint16(data[at+fixedLen-1:]))
	if end > len(data) {
		return Record{}, nil, false
	}
	return Record{id, data[:end:end], at + 1}, data[end:], true
}

// Owner returns the record's name.
func (r Record) Owner() wire.Name {
	name, _, _ := wire.CutName(r.Wire)
	return name
}

// Type returns the record's type.
func (r Record) Type() wire.Type { return wire.Type(binary.BigEndian.Uint16(r.Wire[r.ownerLen:])) }

// Class returns the record's class.
func (r Record) Class() wire.Class { return wire.Class(binary.BigEndian.Uint16(r.Wire[r.ownerLen+2:])) }

func (r Record) ttl() uint32  { return binary.BigEndian.Uint32(r.Wire[r.ownerLen+4:]) }
func (r Record) data() []byte { return r.Wire[r.ownerLen+fixedLen:] }

// SameData reports whether two records of one type hold the same, however it is spelled.
func (r Record) SameData(other Record) bool {
	return bytes.Equal(r.canonicalData(), other.canonicalData())
}

func (r Record) canonicalData() []byte { return wire.CanonicalData(r.Type(), r.data()) }

// RR returns the record as the library's type. Data that the library can't decode
// comes in the generic form of RFC 3597.
func (r Record) RR() dns.RR {
	if rr, _, err := dns.UnpackRR(r.Wire, 0); err == nil {
		return rr
	}
	header := dns.RR_Header{Name: r.Owner().String(), Rrtype: uint16(r.Type()), Class: uint16(r.Class()), Ttl: r.ttl()}
	return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(r.data())}
}

// Pack returns rr in wire form, if it is a record that can be served.
func Pack(rr dns.RR) (Record, error) { return pack(dns.Copy(rr), make([]byte, dns.Len(rr)+1)) }

// pack uses the memory of buf, and writes to the header of rr.
func pack(rr dns.RR, buf []byte) (Record, error) {
	header := rr.Header()
	if header.Name == "" {
		return Record{}, errors.New("the first record has no name; start its line with one, or with @")
	} else if err := checkHeader(wire.Type(header.Rrtype), wire.Class(header.Class), header.Ttl); err != nil {
		return Record{}, err
	}
	if end, err := dns.PackRR(rr, buf, 0, nil, false); err == nil {
		if record, _, ok := CutRecord(0, buf[:end]); ok && record.isPlain() {
			return record, nil
		}
	}
	return packUnusual(rr)
}

// packUnusual finds out what is wrong with a record, if anything.
func packUnusual(rr dns.RR) (Record, error) {
	sets, err := wire.FromRRs(rr)
	if err != nil {
		return Record{}, err
	}
	header, data := rr.Header(), slices.Concat(sets[0].Data, sets[0].Sigs)[0]
	if len(data) == 0 && !mayBeEmpty(rr) {
		return Record{}, fmt.Errorf("%s record of %s: its data is missing", sets[0].Type, sets[0].Name)
	}
	packed := binary.BigEndian.AppendUint32([]byte(sets[0].Name), uint32(header.Rrtype)<<16|uint32(header.Class))
	packed = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(packed, header.Ttl), uint16(len(data)))
	return Record{Wire: append(packed, data...), ownerLen: len(sets[0].Name)}, nil
}

// isPlain reports whether the data is there, and fit to be sent as it is.
func (r Record) isPlain() bool {
	set := wire.RRset{Name: wire.Root, Type: r.Type(), Class: r.Class(), Data: [][]byte{r.data()}}
	return len(r.data()) > 0 && set.Type != wire.TypeRRSIG && set.WellFormed()
}

// checked is Pack for a record that is in wire form already.
func (r Record) checked() (Record, error) {
	if err := checkHeader(r.Type(), r.Class(), r.ttl()); err != nil || r.isPlain() {
		return r, err
	}
	packed, err := Pack(r.RR())
	packed.ID = r.ID
	return packed, err
}

func checkHeader(typ wire.Type, class wire.Class, ttl uint32) error {
	switch {
	case typ == 0 || typ.IsMeta():
		return fmt.Errorf("%s is not a type that holds data", typ)
	case class == 0 || class == dns.ClassNONE || class == dns.ClassANY:
		return fmt.Errorf("%s is not a class that holds data", dns.Class(class))
	case ttl > math.MaxInt32:
		return fmt.Errorf("TTL %d is above the limit of %d", ttl, math.MaxInt32)
	}
	return nil
}

func mayBeEmpty(rr dns.RR) bool {
	switch rr.(type) {
	case *dns.RFC3597, *dns.NULL, *dns.APL:
		return true
	}
	return false
}
