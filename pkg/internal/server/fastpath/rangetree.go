package fastpath

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
)

// A treeKey is a key of the program's trees; see struct node in bpf/maps.h.
type treeKey struct {
	addr netip.Addr // the zero Addr where only the number counts
	port uint32     // or a device's index
}

func (a treeKey) compare(b treeKey) int {
	return cmp.Or(a.addr.Compare(b.addr), cmp.Compare(a.port, b.port))
}

// A span is the keys from start up to the next span's, which share a leaf.
type span struct {
	start treeKey
	leaf  bpfLeaf
}

// rangeTrees holds the nodes of several trees.
type rangeTrees []bpfNode

// build adds a tree for a function that changes its value only at the given
// keys, of which one must be the lowest key. It returns the root.
func (t *rangeTrees) build(keys []treeKey, leafAt func(treeKey) bpfLeaf) uint32 {
	slices.SortFunc(keys, treeKey.compare)
	spans := make([]span, len(keys))
	for i, at := range keys {
		spans[i] = span{at, leafAt(at)}
	}
	return t.buildNode(slices.CompactFunc(spans, func(a, b span) bool { return a.leaf == b.leaf }))
}

// buildExact adds a tree that gives 0 for all keys but the given ones.
func (t *rangeTrees) buildExact(leaves map[treeKey]bpfLeaf) uint32 {
	keys := []treeKey{{}}
	for at := range leaves {
		keys = append(keys, at, treeKey{at.addr, at.port + 1})
	}
	return t.build(keys, func(at treeKey) bpfLeaf { return leaves[at] })
}

func (t *rangeTrees) buildNode(spans []span) uint32 {
	if len(spans) == 1 {
		return uint32(bpfLeafLEAF | spans[0].leaf)
	}
	half := len(spans) / 2
	split := spans[half].start
	node := bpfNode{Address: kernelAddress(split.addr), Port: split.port, Below: t.buildNode(spans[:half]), Rest: t.buildNode(spans[half:])}
	*t = append(*t, node)
	return uint32(len(*t) - 1)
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
