package dnssec

import (
	"crypto/sha1"
	"encoding/base32"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An ordering is how a zone sorts its names to deny those in between:
// canonically for NSEC, by their hashes for NSEC3.
type ordering struct {
	hashed     bool
	iterations uint16
	salt       string
}

// maxSortKeyLen bounds a sort key: escaping may double a name.
const maxSortKeyLen = 2 * wire.MaxNameLen

// appendSortKey appends bytes that sort as name does in the ordering.
func (o ordering) appendSortKey(dst []byte, name wire.Name) []byte {
	if !o.hashed {
		return appendCanonicalSortKey(dst, name)
	}
	var buf [maxSortKeyLen]byte // also the longest name with the longest salt
	sum := sha1.Sum(append(append(buf[:0], name...), o.salt...))
	for range o.iterations { // RFC 5155 §5
		sum = sha1.Sum(append(append(buf[:0], sum[:]...), o.salt...))
	}
	return append(dst, sum[:]...)
}

// appendCanonicalSortKey writes the labels from the right, each ended by a
// zero, which escaping keeps below any byte of a label (RFC 4034 §6.1).
func appendCanonicalSortKey(dst []byte, name wire.Name) []byte {
	const escape = 1
	var starts [wire.MaxNameLen / 2]uint8
	count := 0
	for rest := name; rest != wire.Root; rest = rest.Parent() {
		starts[count] = uint8(len(name) - len(rest))
		count++
	}
	for _, start := range slices.Backward(starts[:count]) {
		for _, c := range []byte(name[start:].Label()) {
			if c <= escape {
				dst = append(dst, escape)
			}
			dst = append(dst, c)
		}
		dst = append(dst, 0)
	}
	return dst
}

// An nsecRange is one NSEC or NSEC3 record: a name that exists, with its types, and
// the gap up to the next one.
type nsecRange struct {
	set      *wire.RRset
	order    ordering
	from, to string    // sort keys in order
	next     wire.Name // the name at to; NSEC only
	optOut   bool      // unsigned delegations may lie in the gap; NSEC3 only
	types    typeBitmap
	entry    *nsecEntry // set once the NSECCache holds the range
}

// covers reports whether sortKey lies in the gap. The zone's last gap wraps around.
func (s *nsecRange) covers(sortKey []byte) bool {
	after, before := string(sortKey) > s.from, string(sortKey) < s.to
	if s.from < s.to {
		return after && before
	}
	return after || before
}

// rangesIn returns the well-formed NSEC and NSEC3 records of zone among sets.
func rangesIn(zone wire.Name, sets []wire.RRset) []*nsecRange {
	var ranges []*nsecRange
	for i := range sets {
		set := &sets[i]
		if set.Type != wire.TypeNSEC && set.Type != wire.TypeNSEC3 || !slices.Contains(signersOf(set), zone) {
			continue
		}
		parse := parseNSEC
		if set.Type == wire.TypeNSEC3 {
			parse = parseNSEC3
		}
		for _, data := range set.Data {
			if s := parse(zone, set, data); s != nil && s.types.wellFormed() {
				ranges = append(ranges, s)
			}
		}
	}
	return ranges
}

// parseNSEC reads the layout of RFC 4034 §4.1.
func parseNSEC(zone wire.Name, set *wire.RRset, data []byte) *nsecRange {
	next, types, ok := wire.CutName(data)
	if !ok {
		return nil
	}
	s := &nsecRange{set: set, next: next, types: types}
	s.from = string(appendCanonicalSortKey(nil, set.Name))
	s.to = string(appendCanonicalSortKey(nil, next))
	if next != zone && (s.to <= s.from || !next.Within(zone)) {
		// Only the apex may end the last gap. This record still lists its owner's types.
		s.next, s.to = set.Name, s.from+"\x00"
	}
	return s
}

var base32Hex = base32.HexEncoding.WithPadding(base32.NoPadding)

// parseNSEC3 reads the layout of RFC 5155 §3.2. Records with an unknown hash or
// flag are ignored (§8.1, §8.2).
func parseNSEC3(zone wire.Name, set *wire.RRset, data []byte) *nsecRange {
	const fixedLen, optOutFlag = 4, 1
	if len(data) < fixedLen || data[0] != dns.SHA1 || data[1] > optOutFlag || set.Name.Parent() != zone {
		return nil
	}
	salt, rest := cutCounted(data[fixedLen:])
	to, types := cutCounted(rest)
	from, err := base32Hex.DecodeString(strings.ToUpper(set.Name.Label()))
	if err != nil || len(from) != sha1.Size || len(to) != sha1.Size {
		return nil
	}
	order := ordering{hashed: true, iterations: binary.BigEndian.Uint16(data[2:]), salt: string(salt)}
	return &nsecRange{set: set, order: order, from: string(from), to: string(to), optOut: data[1] == optOutFlag, types: types}
}

// cutCounted splits off a field that starts with its length. If data is too
// short, both results are empty.
func cutCounted(data []byte) (field, rest []byte) {
	if len(data) == 0 || int(data[0]) >= len(data) {
		return nil, nil
	}
	end := 1 + int(data[0])
	return data[1:end], data[end:]
}
