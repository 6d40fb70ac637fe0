package zonefile

import (
	"encoding/binary"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A record's key is its area, its class, its labels from the top down, a zero byte
// and its type. So all that lies below a name shares that name's prefix.
const (
	maxNameLen = 255
	typeLen    = 2
	maxKeyLen  = 3 + maxNameLen + typeLen
)

// The areas. Keys leave out the labels of the apex, except in areaOutside.
const (
	areaData       byte = iota
	areaSignatures      // under the type that they cover; they make no name exist
	areaOutside
)

// appendPrefix appends what the keys of name and its descendants start with.
func appendPrefix(key []byte, area byte, class wire.Class, name, apex wire.Name) []byte {
	if area == areaOutside {
		apex = wire.Root
	}
	key = append(key, area, byte(class>>8), byte(class))
	labels := name[:len(name)-len(apex)]
	key = append(key, labels...)
	for end := len(key); len(labels) > 0; {
		size := 1 + int(labels[0])
		end -= size
		copy(key[end:], labels[:size])
		labels = labels[size:]
	}
	return key
}

func appendType(prefix []byte, typ wire.Type) []byte {
	return append(prefix, 0, byte(typ>>8), byte(typ))
}

func appendKey(key []byte, r Record, owner, apex wire.Name) []byte {
	area, typ := areaData, r.Type()
	if !owner.Within(apex) {
		area = areaOutside
	} else if typ == wire.TypeRRSIG {
		area, typ = areaSignatures, wire.Type(binary.BigEndian.Uint16(r.data()))
	}
	return appendType(appendPrefix(key, area, r.Class(), owner, apex), typ)
}

// nameKey returns the part of a key that all types of its name share.
func nameKey(key []byte) []byte { return key[:len(key)-typeLen] }
