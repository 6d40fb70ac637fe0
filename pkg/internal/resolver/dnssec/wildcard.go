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
	// We don't know which signature verified, so all must tell the same.
	first, _ := parseRRSIG(set.Sigs[0], set.Type)
	differs := func(data []byte) bool {
		sig, ok := parseRRSIG(data, set.Type)
		return !ok || sig.labels != first.labels
	}
	if slices.ContainsFunc(set.Sigs, differs) || len(signersOf(set)) != 1 {
		return "", false
	}
	return set.Name.Suffix(first.labels).Child("*")
}

// Expand answers for name from a link that WildcardOf has found to come from
// wildcard, if that link's proof holds for name too (RFC 8198 §5.3).
func Expand(link wire.Link, wildcard, name wire.Name, b *Budget) (wire.Link, bool) {
	zone := signersOf(&link.Answer[0])[0]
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
