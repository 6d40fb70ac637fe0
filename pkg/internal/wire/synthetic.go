package wire

import (
	"encoding/binary"
	"slices"
)

// maxSyntheticTTL is the longest that a denial with a SyntheticSOA lasts.
const maxSyntheticTTL = 300

// syntheticData follows RFC 6303 §3, with a shorter time for denials.
var syntheticData = func() [][]byte {
	data := []byte(MustName("localhost") + MustName("nobody.invalid"))
	for _, field := range []uint32{1, 3600, 1200, 604800, maxSyntheticTTL} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	return [][]byte{slices.Clip(data)}
}()

// SyntheticSOA returns the SOA for a denial of ours that comes from no zone.
func SyntheticSOA(apex Name, ttl uint32) RRset {
	return NewRRset(apex, TypeSOA, ttl, syntheticData...)
}
