package wire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
)

// A Subnet is what the client subnet option (RFC 7871) says of a client. The zero
// value stands for no option. It is half the size of a netip.Prefix, as every query has one.
type Subnet struct {
	family, bits uint8
	addr         [16]byte
}

const (
	familyIPv4, familyIPv6 = 1, 2
	subnetHeadLen          = 4 // family, source prefix length, scope prefix length
	// MaxSubnetOptionLen is the most that a Subnet adds to a query.
	MaxSubnetOptionLen = optionHeaderLen + subnetHeadLen + 16
)

// NoAddress is the Subnet that tells nothing, and asks a forwarder to add nothing.
var NoAddress = Subnet{family: familyIPv4}

// NewSubnet returns the first bits of addr, which must have as many.
func NewSubnet(addr netip.Addr, bits uint8) Subnet {
	if bits == 0 {
		return NoAddress
	}
	s := Subnet{familyIPv6, bits, netip.PrefixFrom(addr, int(bits)).Masked().Addr().As16()}
	if addr.Is4() {
		s.family, s.addr = familyIPv4, [16]byte{s.addr[12], s.addr[13], s.addr[14], s.addr[15]}
	}
	return s
}

// IsValid is false for the zero value.
func (s Subnet) IsValid() bool { return s.family != 0 }

// Bits returns the source prefix length.
func (s Subnet) Bits() uint8 { return s.bits }

// Prefix returns the addresses of a valid Subnet.
func (s Subnet) Prefix() netip.Prefix {
	if s.family == familyIPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(s.addr[:])), int(s.bits))
	}
	return netip.PrefixFrom(netip.AddrFrom16(s.addr), int(s.bits))
}

func (s Subnet) String() string { return s.Prefix().String() }

func (s *Subnet) octets() []byte { return s.addr[:(int(s.bits)+7)/8] }

// AddTo adds the option to a query that ends in an empty OPT record.
func (s Subnet) AddTo(query []byte) []byte {
	if !s.IsValid() {
		return query
	}
	size := subnetHeadLen + len(s.octets())
	binary.BigEndian.PutUint16(query[len(query)-2:], uint16(optionHeaderLen+size))
	return append(append(query, 0, OptionSubnet, 0, byte(size), 0, s.family, s.bits, 0), s.octets()...)
}

// ReadEcho sets the scope of reply, which was parsed from packet and answers a query
// with s. It returns false if the reply speaks of another subnet (RFC 7871 §7.3).
func (s Subnet) ReadEcho(packet []byte, reply *Message) bool {
	if !s.IsValid() || !reply.Rcode.Conclusive() {
		return true
	}
	opt := rawMessage(packet).opt()
	if opt == nil {
		return true
	}
	body, _ := findOption(opt.data(), OptionSubnet, 0)
	if body == nil {
		return true
	}
	if !bytes.HasPrefix(body, []byte{0, s.family, s.bits}) || len(body) < subnetHeadLen || !bytes.Equal(body[subnetHeadLen:], s.octets()) {
		return false
	}
	reply.HasScope, reply.Scope = true, body[3]
	return true
}

// A SubnetLimit is what a client's own option allows us to send of its address.
type SubnetLimit struct {
	Set       bool
	Malformed bool // Bits is 0
	Bits      uint8
}

// readSubnetLimit checks an option as RFC 7871 §6 says, and as is_sound_subnet in bpf/packet.h does.
func readSubnetLimit(body []byte) SubnetLimit {
	malformed := SubnetLimit{Set: true, Malformed: true}
	if len(body) < subnetHeadLen || be16(body) > familyIPv6 {
		return malformed
	}
	most := [...]uint8{0, familyIPv4: 32, familyIPv6: 128}[body[1]] // some clients send /0 without a family
	bits, addr := body[2], body[subnetHeadLen:]
	if bits > most || body[3] != 0 || len(addr) != (int(bits)+7)/8 || bits%8 != 0 && addr[len(addr)-1]<<(bits%8) != 0 {
		return malformed
	}
	return SubnetLimit{Set: true, Bits: bits}
}

// Beside those that netip knows: "this network", shared space and site-local.
var morePrivate = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("fec0::/10")}

// IsPrivate reports whether an address has no meaning on the Internet.
func IsPrivate(addr netip.Addr) bool {
	addr = addr.Unmap()
	return addr.IsPrivate() || addr.IsLoopback() || addr.IsLinkLocalUnicast() || addr.IsUnspecified() ||
		slices.ContainsFunc(morePrivate, func(p netip.Prefix) bool { return p.Contains(addr) })
}
