package main

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

// To the edge, the generator is a router with many clients behind it.
var (
	sourceMAC = net.HardwareAddr{0x02, 0, 0, 0, 0x55, 0x01}
	pool4     = pool{netip.MustParsePrefix("10.55.0.0/16"), netip.MustParseAddr("10.53.0.55"), testenv.Edge4}
	pool6     = pool{netip.MustParsePrefix("fd55::/64"), netip.MustParseAddr("fd53::55"), testenv.Edge6}
)

// A pool is the generator's addresses in one family.
type pool struct {
	clients      netip.Prefix
	router, edge netip.Addr
}

const (
	dnsPort = 53
	udpLen  = 8
)

// A framer wraps queries in Ethernet frames from random clients and ports.
type framer struct {
	edgeMAC net.HardwareAddr
	pool    pool
	clients int
	random  *rand.Rand
}

func (f *framer) frame(q question) []byte {
	from, to := f.pool.clients.Addr().AsSlice(), f.pool.edge.AsSlice()
	binary.BigEndian.PutUint16(from[len(from)-2:], uint16(1+f.random.IntN(f.clients)))
	ends := append(from, to...) //nolint:gocritic // from is not used again
	query := q.pack()
	length := udpLen + len(query)

	udp := append(words(1024+f.random.IntN(1<<16-1024), dnsPort, length, 0), query...)
	sum := checksum(ends, words(unix.IPPROTO_UDP, length), udp)
	if sum == 0 {
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(udp[6:], sum)

	const hops = 64
	frame := append(append(make([]byte, 0, len(loadFrame{}.Bytes)), f.edgeMAC...), sourceMAC...)
	if f.pool.edge.Is6() {
		frame = append(frame, words(unix.ETH_P_IPV6, 0x6000, 0, length, unix.IPPROTO_UDP<<8|hops)...)
	} else {
		const headerLen, dontFragment = 20, 0x4000
		header := words(0x4500, headerLen+length, 0, dontFragment, hops<<8|unix.IPPROTO_UDP)
		frame = append(append(frame, words(unix.ETH_P_IP)...), header...)
		frame = binary.BigEndian.AppendUint16(frame, checksum(header, ends))
	}
	return append(append(frame, ends...), udp...)
}

// words packs 16-bit numbers in network order.
func words(values ...int) []byte {
	packed := make([]byte, 0, 2*len(values))
	for _, value := range values {
		packed = binary.BigEndian.AppendUint16(packed, uint16(value))
	}
	return packed
}

// checksum is that of RFC 1071. Only the last part may have an odd length.
func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for _, part := range parts {
		for i, b := range part {
			sum += uint32(b) << (8 * (1 - i%2))
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
