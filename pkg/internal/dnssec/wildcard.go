package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// WildcardOf returns the wildcard that a secure link was expanded from, if it was.
func WildcardOf(link *wire.Link) (wire.Name, bool) {
	if link.Status != wire.Secure || len(link.Answer) != 1 || len(link.Authority) == 0 {
		return "", false
	}
	set := &link.Answer[0]
	const labelsAt = 3
	labels := set.Sigs[0][labelsAt]
	// We don't know which signature verified, so all must tell the same.
	if slices.ContainsFunc(set.Sigs, func(sig []byte) bool { return sig[labelsAt] != labels }) || len(Signers(set)) != 1 {
		return "", false
	}
	return set.Name.Suffix(int(labels)).Child("*")
}

// Expand answers for name from a link that WildcardOf has found to come from
// wildcard, if that link's proof holds for name too (RFC 8198 §5.3).
func Expand(link wire.Link, wildcard, name wire.Name, b *Budget) (wire.Link, bool) {
	zone := Signers(&link.Answer[0])[0]
	if b.hashes > maxHashesPerQuery/2 {
		return link, false
	}
	if status, _ := proveWildcard(zone, name, wildcard.Parent(), link.Authority, b); status != wire.Secure {
		return link, false
	}
	link.Answer = slices.Clone(link.Answer)
	link.Answer[0].Name = name
	link.Note = wire.Errorf(wire.EDESynthesized, "answered from the cached wildcard %s", wildcard)
	return link, true
}
