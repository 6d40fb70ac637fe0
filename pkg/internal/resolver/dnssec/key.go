package dnssec

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	keyFixedLen = 4 // the fields before a DNSKEY's public key, or a DS's digest
	keyProtocol = 3
)

// A dnskey is one DNSKEY record (RFC 4034 §2).
type dnskey struct {
	data []byte // the whole RDATA, at least keyFixedLen long
	tag  uint16
}

func newDNSKEY(data []byte) dnskey {
	var sum uint32 // RFC 4034 appendix B
	for i, c := range data {
		if i%2 == 0 {
			sum += uint32(c) << 8
		} else {
			sum += uint32(c)
		}
	}
	return dnskey{data, uint16(sum + sum>>16)}
}

func parseDNSKEYs(set *wire.RRset) []dnskey {
	keys := make([]dnskey, 0, len(set.Data))
	for _, data := range set.Data {
		if len(data) >= keyFixedLen {
			keys = append(keys, newDNSKEY(data))
		}
	}
	return keys
}

func (k dnskey) flags() uint16    { return binary.BigEndian.Uint16(k.data) }
func (k dnskey) algorithm() uint8 { return k.data[3] }
func (k dnskey) revoked() bool    { return k.flags()&dns.REVOKE != 0 }

// signsZones reports whether the key is meant for DNSSEC at all (RFC 4034 §2.1.1, §2.1.2).
func (k dnskey) signsZones() bool { return k.flags()&dns.ZONE != 0 && k.data[2] == keyProtocol }

// withFlags returns the same public key under other flags, and so another tag.
func (k dnskey) withFlags(flags uint16) dnskey {
	return newDNSKEY(append(binary.BigEndian.AppendUint16(nil, flags), k.data[2:]...))
}

// ds returns the RDATA of the key's DS record under a supported digest type (RFC 4034 §5.1).
func (k dnskey) ds(zone wire.Name, digestType uint8) []byte {
	data := append(binary.BigEndian.AppendUint16(nil, k.tag), k.algorithm(), digestType)
	return append(data, digestOf(digestTypes[digestType], append([]byte(zone), k.data...))...)
}

// usableTrust returns nil if a DS set or a set of DNSKEY anchors obliges its
// zone to be signed, else why the zone is insecure (RFC 4035 §5.2, RFC 6840
// §5.2). Only a well-formed record can excuse a zone: an empty set does not.
func usableTrust(trust *wire.RRset) *wire.Error {
	var why *wire.Error
	for _, data := range trust.Data {
		if len(data) < keyFixedLen {
			continue
		}
		if why = unsupportedTrust(trust, data); why == nil {
			break
		}
	}
	return why
}

// unsupportedTrust says why we can't use one record of a DS or DNSKEY set, if so.
func unsupportedTrust(trust *wire.RRset, data []byte) *wire.Error {
	algorithm := data[3]
	if trust.Type == wire.TypeDS {
		algorithm = data[2]
	}
	switch {
	case algorithms[algorithm] == nil:
		return wire.Errorf(wire.EDEUnsupportedAlgorithm, "%s %s uses algorithm %d, which is not supported", trust.Name, trust.Type, algorithm)
	case trust.Type == wire.TypeDS && digestTypes[data[3]] == 0:
		return wire.Errorf(wire.EDEUnsupportedDigest, "%s DS uses digest type %d, which is not supported", trust.Name, data[3])
	}
	return nil
}

// verifyKeys authenticates a zone's DNSKEY set: a key that trust vouches for
// must have signed it. trust is the zone's DS set, or DNSKEY anchors.
func verifyKeys(keys, trust *wire.RRset, now wire.Time, b *Budget) (verified, error) {
	entryKeys := vouchedKeys(parseDNSKEYs(keys), trust)
	if len(entryKeys) == 0 || keys.Name != trust.Name {
		return verified{}, noEntryKey(trust)
	}
	check := setCheck{set: keys, zone: keys.Name, keys: entryKeys, now: now, budget: b}
	return check.run()
}

func noEntryKey(trust *wire.RRset) *wire.Error {
	const maxTagsShown = 4
	var tags []uint16
	for _, data := range trust.Data {
		switch {
		case len(data) < keyFixedLen || len(tags) == maxTagsShown:
		case trust.Type == wire.TypeDS:
			tags = append(tags, binary.BigEndian.Uint16(data))
		default:
			tags = append(tags, newDNSKEY(data).tag)
		}
	}
	slices.Sort(tags)
	what := "DS records"
	if trust.Type != wire.TypeDS {
		what = "trust anchors"
		if !slices.ContainsFunc(parseDNSKEYs(trust), func(k dnskey) bool { return !k.revoked() }) {
			return wire.Errorf(wire.EDEDNSKEYMissing, "every trust anchor of %s is revoked; set trust_anchors or upgrade", trust.Name)
		}
	}
	return wire.Errorf(wire.EDEDNSKEYMissing, "no DNSKEY of %s matches its %s (key tags %v)", trust.Name, what, slices.Compact(tags))
}

// vouchedKeys returns those of keys that trust names. It hashes each key once
// for a digest type, not once for a DS, so colliding tags add no work.
func vouchedKeys(keys []dnskey, trust *wire.RRset) []dnskey {
	named := make(map[string]bool, len(trust.Data))
	for _, data := range trust.Data {
		named[string(data)] = true
	}
	digests := digestsToUse(trust)
	return slices.DeleteFunc(slices.Clone(keys), func(key dnskey) bool {
		if trust.Type != wire.TypeDS {
			return !named[string(key.data)]
		}
		return !slices.ContainsFunc(digests, func(digest uint8) bool { return named[string(key.ds(trust.Name, digest))] })
	})
}

// digestsToUse lists the digest types of the usable records in a DS set. SHA-1
// counts only where there is nothing stronger (RFC 4509 §3).
func digestsToUse(trust *wire.RRset) []uint8 {
	if trust.Type != wire.TypeDS {
		return nil
	}
	var digests []uint8
	for _, data := range trust.Data {
		if len(data) >= keyFixedLen && !slices.Contains(digests, data[3]) && unsupportedTrust(trust, data) == nil {
			digests = append(digests, data[3])
		}
	}
	if len(digests) > 1 {
		return slices.DeleteFunc(digests, func(digest uint8) bool { return digest == dns.SHA1 })
	}
	return digests
}

// namesKey reports whether one record of a DS or DNSKEY set stands for key.
func namesKey(trust *wire.RRset, data []byte, key dnskey) bool {
	if trust.Type != wire.TypeDS {
		return bytes.Equal(data, key.data)
	}
	return len(data) >= keyFixedLen && digestTypes[data[3]] != 0 && bytes.Equal(data, key.ds(trust.Name, data[3]))
}
