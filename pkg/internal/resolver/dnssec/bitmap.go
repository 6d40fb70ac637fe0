package dnssec

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

// A typeBitmap lists the types at a name (RFC 4034 §4.1.2). The methods but
// wellFormed need one that is.
type typeBitmap []byte

func (m typeBitmap) wellFormed() bool {
	const maxWindowLen = 32
	for len(m) >= 2 && m[1] <= maxWindowLen && 2+int(m[1]) <= len(m) {
		m = m[2+int(m[1]):]
	}
	return len(m) == 0
}

// all yields the types.
func (m typeBitmap) all(yield func(wire.Type) bool) {
	for len(m) > 0 {
		window := wire.Type(m[0]) << 8
		var bits []byte
		bits, m = cutCounted(m[1:])
		for i := range 8 * len(bits) {
			if bits[i/8]&(0x80>>(i%8)) != 0 && !yield(window|wire.Type(i)) {
				return
			}
		}
	}
}

func (m typeBitmap) has(want wire.Type) bool {
	for typ := range m.all {
		if typ == want {
			return true
		}
	}
	return false
}

// hasData reports whether the name owns anything but the means of its denial.
func (m typeBitmap) hasData() bool {
	for typ := range m.all {
		if typ != wire.TypeNSEC && typ != wire.TypeRRSIG && typ != wire.TypeNXNAME {
			return true
		}
	}
	return false
}

// delegates reports whether the name is the parent's side of a zone cut.
func (m typeBitmap) delegates() bool { return m.has(wire.TypeNS) && !m.has(wire.TypeSOA) }

// endsZone reports whether the names below lie outside the zone (RFC 6840 §4.1).
func (m typeBitmap) endsZone() bool { return m.delegates() || m.has(wire.TypeDNAME) }
