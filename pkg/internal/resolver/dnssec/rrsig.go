package dnssec

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	rrsigFixedLen = 18
	wildcardLabel = "\x01*"
)

// An rrsig is one RRSIG record (RFC 4034 §3.1).
type rrsig struct {
	algorithm   uint8
	labels      int
	originalTTL uint32
	expiration  uint32
	inception   uint32
	keyTag      uint16
	signer      wire.Name
	fixed       []byte // the fields before the signer, as they are signed
	value       []byte
}

// signaturesOf yields the well-formed signatures of set whose signer may speak
// for it: a zone that holds its owner, which for a DS is not the zone it names.
func signaturesOf(set *wire.RRset) iter.Seq[rrsig] {
	return func(yield func(rrsig) bool) {
		for _, data := range set.Sigs {
			sig, ok := parseRRSIG(data, set.Type)
			if !ok || !set.Name.Within(sig.signer) || set.Type == wire.TypeDS && set.Name == sig.signer {
				continue
			}
			if !yield(sig) {
				return
			}
		}
	}
}

func parseRRSIG(data []byte, covered wire.Type) (rrsig, bool) {
	if len(data) < rrsigFixedLen || wire.Type(binary.BigEndian.Uint16(data)) != covered {
		return rrsig{}, false
	}
	signer, value, ok := wire.CutName(data[rrsigFixedLen:])
	return rrsig{
		algorithm:   data[2],
		labels:      int(data[3]),
		originalTTL: binary.BigEndian.Uint32(data[4:]),
		expiration:  binary.BigEndian.Uint32(data[8:]),
		inception:   binary.BigEndian.Uint32(data[12:]),
		keyTag:      binary.BigEndian.Uint16(data[16:]),
		signer:      signer,
		fixed:       data[:rrsigFixedLen],
		value:       value,
	}, ok
}

// signersOf returns the zones that claim to have signed set and could have,
// longest first. Nothing is verified.
func signersOf(set *wire.RRset) []wire.Name {
	var signers []wire.Name
	for sig := range signaturesOf(set) {
		if !slices.Contains(signers, sig.signer) {
			signers = append(signers, sig.signer)
		}
	}
	slices.SortFunc(signers, func(a, b wire.Name) int { return len(b) - len(a) })
	return signers
}

// signedOwner returns the name under which a set now owned by owner was signed:
// the same, or the wildcard that it was expanded from (RFC 4035 §5.3.2).
func (s *rrsig) signedOwner(owner wire.Name) wire.Name {
	if s.labels >= owner.Labels() {
		return owner
	}
	return wildcardLabel + owner.Suffix(s.labels)
}

// message returns the bytes that s signs (RFC 4034 §3.1.8.1).
func (s *rrsig) message(set *wire.RRset) []byte {
	header := []byte(s.signedOwner(set.Name))
	header = binary.BigEndian.AppendUint16(header, uint16(set.Type))
	header = binary.BigEndian.AppendUint16(header, uint16(set.Class))
	header = binary.BigEndian.AppendUint32(header, s.originalTTL)

	records := make([][]byte, len(set.Data))
	for i, data := range set.Data {
		records[i] = wire.CanonicalData(set.Type, data)
	}
	slices.SortFunc(records, bytes.Compare)

	message := slices.Concat(s.fixed, []byte(s.signer))
	for _, data := range slices.CompactFunc(records, bytes.Equal) {
		message = binary.BigEndian.AppendUint16(append(message, header...), uint16(len(data)))
		message = append(message, data...)
	}
	return message
}
