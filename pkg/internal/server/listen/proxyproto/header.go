// Package proxyproto reads the header of the PROXY protocol, version 2, in which a
// proxy names its client. One comes with each datagram, so Parse allocates nothing.
package proxyproto

import (
	"encoding/binary"
	"io"
	"net/netip"
)

// MaxLen bounds a header, with its TLVs.
const MaxLen = 4096

const (
	signature = "\r\n\r\n\x00\r\nQUIT\n"
	fixedLen  = len(signature) + 4
	tlvLen    = 3 // a type and a length

	version                     = 2
	commandLocal, commandProxy  = 0, 1
	familyIPv4, familyIPv6      = 1, 2
	protocolStream, protocolUDP = 1, 2
)

// An Error says what is wrong with a header.
type Error string

func (e Error) Error() string { return string(e) }

// The errors.
const (
	ErrMissing   Error = "it does not start with a PROXY v2 header"
	ErrVersion   Error = "the header's version is not 2"
	ErrCommand   Error = "the header's command is neither LOCAL nor PROXY"
	ErrFamily    Error = "the header names no TCP or UDP client on IPv4 or IPv6"
	ErrTooLong   Error = "the header is longer than 4096 bytes"
	ErrTruncated Error = "the header is cut short"
)

// A Header says for whom a proxy asks.
type Header struct {
	Local  bool           // for itself, as in a health check; the rest is then unset
	Client netip.AddrPort // never IPv4 in IPv6
	UDP    bool           // the client came over UDP, so its address may be forged
}

// lengthOf checks the fixed part, and returns the length of the whole header.
func lengthOf(data []byte) (int, error) {
	if n := min(len(data), len(signature)); string(data[:n]) != signature[:n] {
		return 0, ErrMissing
	}
	if len(data) < fixedLen {
		return 0, ErrTruncated
	}
	length := fixedLen + int(binary.BigEndian.Uint16(data[fixedLen-2:]))
	switch first := data[len(signature)]; {
	case first>>4 != version:
		return 0, ErrVersion
	case first&0xf != commandLocal && first&0xf != commandProxy:
		return 0, ErrCommand
	case length > MaxLen:
		return 0, ErrTooLong
	}
	return length, nil
}

// Parse splits data into its header and what follows.
func Parse(data []byte) (header Header, rest []byte, err error) {
	length, err := lengthOf(data)
	switch {
	case err != nil:
		return Header{}, nil, err
	case length > len(data):
		return Header{}, nil, ErrTruncated
	case data[len(signature)]&0xf == commandLocal:
		return Header{Local: true}, data[length:], nil
	}
	family, protocol, body := data[len(signature)+1]>>4, data[len(signature)+1]&0xf, data[fixedLen:length]
	if family != familyIPv4 && family != familyIPv6 || protocol != protocolStream && protocol != protocolUDP {
		return Header{}, nil, ErrFamily
	}
	addrLen := 4
	if family == familyIPv6 {
		addrLen = 16
	}
	ports, tlvs := 2*addrLen, 2*addrLen+4
	if len(body) < tlvs || !wholeTLVs(body[tlvs:]) {
		return Header{}, nil, ErrTruncated
	}
	addr, _ := netip.AddrFromSlice(body[:addrLen])
	client := netip.AddrPortFrom(addr.Unmap(), binary.BigEndian.Uint16(body[ports:]))
	return Header{Client: client, UDP: protocol == protocolUDP}, data[length:], nil
}

func wholeTLVs(data []byte) bool {
	for len(data) >= tlvLen {
		length := tlvLen + int(binary.BigEndian.Uint16(data[1:]))
		if length > len(data) {
			return false
		}
		data = data[length:]
	}
	return len(data) == 0
}

// Read takes a header from a stream, and not a byte more. If not even one
// comes, the error is the stream's.
func Read(stream io.Reader) (Header, error) {
	data := make([]byte, fixedLen)
	n, err := io.ReadFull(stream, data)
	if n == 0 {
		return Header{}, err
	}
	length, err := lengthOf(data[:n])
	if err != nil {
		return Header{}, err
	}
	data = append(data, make([]byte, length-fixedLen)...)
	if _, err := io.ReadFull(stream, data[fixedLen:]); err != nil {
		return Header{}, ErrTruncated
	}
	header, _, err := Parse(data)
	return header, err
}
