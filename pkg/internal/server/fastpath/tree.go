package fastpath

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
)

// A point is a key of the program's trees; see struct node in bpf/maps.h.
type point struct {
	addr netip.Addr // the zero Addr where only the number counts
	port uint32     // or a device's index
}

func (a point) compare(b point) int {
	return cmp.Or(a.addr.Compare(b.addr), cmp.Compare(a.port, b.port))
}

// A span is the keys from start up to the next span's, which share a leaf.
type span struct {
	start point
	leaf  bpfLeaf
}

// A forest holds the nodes of several trees.
type forest []bpfNode

// plant adds a tree for a function that changes its value only at the given
// points, of which one must be the lowest key. It returns the root.
func (f *forest) plant(points []point, leafAt func(point) bpfLeaf) uint32 {
	slices.SortFunc(points, point.compare)
	spans := make([]span, len(points))
	for i, at := range points {
		spans[i] = span{at, leafAt(at)}
	}
	return f.grow(slices.CompactFunc(spans, func(a, b span) bool { return a.leaf == b.leaf }))
}

// plantExact adds a tree that gives 0 for all keys but the given ones.
func (f *forest) plantExact(leaves map[point]bpfLeaf) uint32 {
	points := []point{{}}
	for at := range leaves {
		points = append(points, at, point{at.addr, at.port + 1})
	}
	return f.plant(points, func(at point) bpfLeaf { return leaves[at] })
}

func (f *forest) grow(spans []span) uint32 {
	if len(spans) == 1 {
		return uint32(bpfLeafLEAF | spans[0].leaf)
	}
	half := len(spans) / 2
	split := spans[half].start
	node := bpfNode{Address: kernelAddress(split.addr), Port: split.port, Below: f.grow(spans[:half]), Rest: f.grow(spans[half:])}
	*f = append(*f, node)
	return uint32(len(*f) - 1)
}

func kernelAddress(addr netip.Addr) bpfAddress {
	bytes := addr.As16()
	return bpfAddress{Hi: binary.BigEndian.Uint64(bytes[:]), Lo: binary.BigEndian.Uint64(bytes[8:])}
}

func (a bpfAddress) addr() netip.Addr {
	var bytes [16]byte
	binary.BigEndian.PutUint64(bytes[:], a.Hi)
	binary.BigEndian.PutUint64(bytes[8:], a.Lo)
	return netip.AddrFrom16(bytes).Unmap()
}

// lastAddr returns the highest address of a prefix.
func lastAddr(prefix netip.Prefix) netip.Addr {
	address, mask := kernelAddress(prefix.Addr()), prefixMask(prefix.Addr(), prefix.Bits())
	last := bpfAddress{Hi: address.Hi | ^mask.Hi, Lo: address.Lo | ^mask.Lo}.addr()
	if prefix.Addr().Is6() {
		return netip.AddrFrom16(last.As16())
	}
	return last
}

// prefixMask returns the mask that keeps the leading bits of addresses like addr.
func prefixMask(addr netip.Addr, bits int) bpfAddress {
	const ones = ^uint64(0)
	bits = 128 - addr.BitLen() + max(bits, 0)
	return bpfAddress{Hi: ^(ones >> bits), Lo: ^(ones >> max(bits-64, 0))}
}
