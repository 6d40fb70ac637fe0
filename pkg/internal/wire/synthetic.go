package wire

import (
	"encoding/binary"
	"slices"
)

// maxSyntheticTTL is the longest that a denial with a SyntheticSOA lasts.
const maxSyntheticTTL = 300

var (
	nobody        = MustName("nobody.invalid")
	syntheticData = [][]byte{SOAData(MustName("localhost"), maxSyntheticTTL)}
)

// SOAData has the values that RFC 6303 §3 gives a zone that nobody transfers.
func SOAData(primary Name, negativeTTL uint32) []byte {
	data := []byte(primary + nobody)
	for _, field := range [...]uint32{1, 3600, 1200, 604800, negativeTTL} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	return slices.Clip(data)
}

// SyntheticSOA returns the SOA for a denial of ours that comes from no zone.
func SyntheticSOA(apex Name, ttl uint32) RRset {
	return NewRRset(apex, TypeSOA, ttl, syntheticData...)
}
