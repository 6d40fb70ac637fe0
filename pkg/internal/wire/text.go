package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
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

// CleanZoneText refuses what the library's parser would misread in records that
// people have typed or pasted, and makes plain spaces of those that only look so.
// It leaves comments alone, and never writes to text.
func CleanZoneText(text []byte) ([]byte, error) {
	if IsASCII(text) && bytes.IndexByte(text, '\\') < 0 {
		return text, nil
	}
	clean := make([]byte, 0, len(text))
	var quoted, comment, escaped bool
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		char, wasEscaped := text[:size], escaped
		switch escaped = false; {
		case r == '\n':
			comment = false
		case comment:
		case r == utf8.RuneError:
			return nil, textfile.ErrNotUTF8
		case wasEscaped:
		case r == '\\':
			if escaped = true; !escapesFit(string(text[:min(len(text), len(`\255`))])) {
				return nil, errors.New(`an escape goes up to \255`)
			}
		case r == '"':
			quoted = !quoted
		case quoted:
		case r == ';':
			comment = true
		case r == '“', r == '”', r == '„':
			return nil, errors.New(`a curly quote; write " instead`)
		case unicode.Is(unicode.Zs, r):
			char = []byte(" ")
		}
		clean, text = append(clean, char...), text[size:]
	}
	return clean, nil
}
