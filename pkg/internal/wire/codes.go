package wire

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// Type is a record type.
type Type uint16

// The types that the resolver itself acts on.
const (
	TypeA      Type = 1
	TypeNS     Type = 2
	TypeCNAME  Type = 5
	TypeSOA    Type = 6
	TypePTR    Type = 12
	TypeHINFO  Type = 13
	TypeMX     Type = 15
	TypeTXT    Type = 16
	TypeAAAA   Type = 28
	TypeSRV    Type = 33
	TypeDNAME  Type = 39
	TypeOPT    Type = 41
	TypeDS     Type = 43
	TypeRRSIG  Type = 46
	TypeNSEC   Type = 47
	TypeDNSKEY Type = 48
	TypeNSEC3  Type = 50
	TypeSVCB   Type = 64
	TypeHTTPS  Type = 65
	TypeNXNAME Type = 128
	TypeTSIG   Type = 250
	TypeIXFR   Type = 251
	TypeAXFR   Type = 252
	TypeANY    Type = 255
)

func (t Type) String() string {
	if code := uint16(t); code == dns.TypeNone || code == dns.TypeReserved {
		return "TYPE" + strconv.Itoa(int(t)) // the library's words for these are no mnemonics
	}
	return dns.Type(t).String()
}

// IsMeta reports whether t is OPT, or in the range of query and meta types,
// which no zone holds (RFC 6895 §3.1).
func (t Type) IsMeta() bool { return t == TypeOPT || TypeNXNAME <= t && t <= TypeANY }

// MarshalText lets logs and JSON show the mnemonic.
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// ParseType reads a mnemonic such as "AAAA", or the form "TYPE28", in any letter case.
func ParseType(text string) (Type, error) {
	upper := strings.ToUpper(text)
	if code, ok := dns.StringToType[upper]; ok && code != 0 {
		return Type(code), nil
	}
	digits, generic := strings.CutPrefix(upper, "TYPE")
	code, err := strconv.ParseUint(digits, 10, 16)
	if !generic || err != nil {
		return 0, fmt.Errorf("%q is not a record type such as A, AAAA or TYPE65", text)
	}
	return Type(code), nil
}

// Class is a record class.
type Class uint16

// ClassIN is the only class that is resolved; others exist in local data alone.
const ClassIN Class = 1

// Rcode is a response code, the bits that EDNS adds included.
type Rcode uint16

// Response codes.
const (
	NoError  Rcode = 0
	FormErr  Rcode = 1
	ServFail Rcode = 2
	NXDomain Rcode = 3
	NotImp   Rcode = 4
	Refused  Rcode = 5
	YXDomain Rcode = 6
	BadVers  Rcode = 16
)

func (r Rcode) String() string {
	if r == BadVers {
		return "BADVERS" // the library gives this code's name in TSIG
	}
	if name, ok := dns.RcodeToString[int(r)]; ok {
		return name
	}
	return "RCODE" + strconv.Itoa(int(r))
}

// Flags is the second word of a message's header.
type Flags uint16

// Header bits.
const (
	QR Flags = 1 << 15
	AA Flags = 1 << 10
	TC Flags = 1 << 9
	RD Flags = 1 << 8
	RA Flags = 1 << 7
	AD Flags = 1 << 5
	CD Flags = 1 << 4

	opcodeBits Flags = 0xF << 11
	rcodeBits  Flags = 0xF
)

// Has reports whether all the given bits are set.
func (f Flags) Has(bits Flags) bool { return f&bits == bits }

// Time is a moment in whole Unix seconds, the resolution of a TTL. Rounding
// down means that data may expire up to a second early, but never late.
type Time int64

// Now reads the clock.
func Now() Time { return Time(time.Now().Unix()) }

// Sizes of messages and their parts.
const (
	HeaderLen     = 12
	MinUDPSize    = 512
	MaxMessageLen = 65535

	recordFixedLen = 10 // type, class, TTL and length
	optLen         = 1 + recordFixedLen
	ednsDO         = 1 << 15
)

// Conclusive reports whether the code says something of the name, and not just of the server.
func (r Rcode) Conclusive() bool { return r == NoError || r == NXDomain || r == YXDomain }
