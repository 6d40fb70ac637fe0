package wire

import (
	"slices"

	"github.com/miekg/dns"
)

// A layout says where the names are in a type's RDATA.
type layout struct {
	head     int  // fixed bytes at the start
	texts    int  // character strings after them
	names    int  // names after those
	tail     int  // bytes after the names, or anyLen
	compress bool // only the types of RFC 1035 may be sent compressed (RFC 3597 §4)
	keepCase bool // signatures cover the names as they are (RFC 6840 §5.1)
}

const anyLen = -1

// layoutOf knows the types whose names a sender may have compressed or a signer
// has lower-cased, and those that we read fields of. All others are opaque.
func layoutOf(typ Type) layout {
	switch uint16(typ) {
	case dns.TypeA:
		return layout{head: 4}
	case dns.TypeAAAA:
		return layout{head: 16}
	case dns.TypeNS, dns.TypeCNAME, dns.TypePTR, dns.TypeMD, dns.TypeMF, dns.TypeMB, dns.TypeMG, dns.TypeMR:
		return layout{names: 1, compress: true}
	case dns.TypeSOA:
		return layout{names: 2, tail: 20, compress: true}
	case dns.TypeMX:
		return layout{head: 2, names: 1, compress: true}
	case dns.TypeMINFO, dns.TypeRP:
		return layout{names: 2}
	case dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return layout{head: 2, names: 1}
	case dns.TypePX:
		return layout{head: 2, names: 2}
	case dns.TypeSRV:
		return layout{head: 6, names: 1}
	case dns.TypeNAPTR:
		return layout{head: 4, texts: 3, names: 1}
	case dns.TypeDNAME:
		return layout{names: 1}
	case dns.TypeSIG, dns.TypeRRSIG:
		return layout{head: 18, names: 1, tail: anyLen}
	case dns.TypeNXT:
		return layout{names: 1, tail: anyLen}
	case dns.TypeNSEC:
		return layout{names: 1, tail: anyLen, keepCase: true}
	case dns.TypeDS, dns.TypeDNSKEY:
		return layout{head: 4, tail: anyLen}
	default:
		return layout{tail: anyLen}
	}
}

// namesAt returns the offset of the first name in data, or -1 if data ends before it.
func (l layout) namesAt(data []byte) int {
	at := l.head
	for range l.texts {
		if at >= len(data) {
			return -1
		}
		at += 1 + int(data[at])
	}
	if at > len(data) {
		return -1
	}
	return at
}

// expandData returns the RDATA msg[start:end] with its names expanded, or false
// if it lacks the shape of its type. The result shares the memory of msg or of scratch.
func expandData(scratch *[]byte, msg []byte, start, end int, typ Type, class Class) ([]byte, bool) {
	data := msg[start:end:end]
	if class != ClassIN && (typ == TypeA || typ == TypeAAAA) {
		return data, true // each class has addresses of its own kind
	}
	shape := layoutOf(typ)
	at := shape.namesAt(data)
	if at < 0 {
		return nil, false
	}
	at += start
	if shape.names > 0 {
		var buf [2 * MaxNameLen]byte
		expanded := append(buf[:0], msg[start:at]...)
		for range shape.names {
			var err error
			if expanded, at, err = expandName(expanded, msg[:end], at); err != nil {
				return nil, false
			}
		}
		if size := len(expanded) + end - at; size > cap(*scratch) {
			*scratch = make([]byte, 0, max(size, min(len(msg), MinUDPSize)))
		}
		data = append(append(*scratch, expanded...), msg[at:end]...)
		data, *scratch = slices.Clip(data), data[len(data):]
	}
	return data, shape.tail == anyLen || shape.tail == end-at
}

// expandName appends the name at msg[at:] to dst and returns the offset after it.
func expandName(dst, msg []byte, at int) ([]byte, int, error) {
	limit, next := len(dst)+MaxNameLen, 0
	for jumps := 0; at < len(msg) && jumps <= MaxNameLen/2; {
		switch size := int(msg[at]); {
		case size >= pointerTag && at+1 < len(msg):
			if jumps++; jumps == 1 {
				next = at + 2
			}
			at = int(be16(msg[at:]) & maxPointer)
		case size > maxLabelLen || at+1+size > len(msg) || len(dst)+1+size > limit:
			return nil, 0, errBadName
		default:
			dst = append(dst, msg[at:at+1+size]...)
			if at += 1 + size; size > 0 {
				continue
			}
			if jumps == 0 {
				next = at
			}
			return dst, next, nil
		}
	}
	return nil, 0, errBadName
}

const (
	pointerTag = 0xC0
	maxPointer = 0x3FFF
)

// CanonicalData returns a record's RDATA in the form that is signed (RFC 4034 §6.2).
func CanonicalData(typ Type, data []byte) []byte {
	shape := layoutOf(typ)
	start := shape.namesAt(data)
	if shape.names == 0 || shape.keepCase || start < 0 {
		return data
	}
	end := start
	for range shape.names {
		end += nameLen(data[end:])
	}
	canonical := append(make([]byte, 0, len(data)), data[:start]...)
	return append(appendLower(canonical, data[start:end]), data[end:]...)
}
