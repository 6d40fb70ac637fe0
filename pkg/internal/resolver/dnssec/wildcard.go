package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// WildcardOf returns the wildcard that a secure step was expanded from, if it was.
func WildcardOf(step *wire.AnswerStep) (wire.Name, bool) {
	if step.Status != wire.Secure || len(step.Answer) != 1 || len(step.Authority) == 0 {
		return "", false
	}
	set := &step.Answer[0]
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

// Expand answers for name from a step that WildcardOf has found to come from
// wildcard, if that step's proof holds for name too (RFC 8198 §5.3).
func Expand(step wire.AnswerStep, wildcard, name wire.Name, b *Budget) (wire.AnswerStep, bool) {
	zone := signersOf(&step.Answer[0])[0]
	if b.hashes > maxHashesPerQuery/2 {
		return step, false
	}
	if status, _ := proveWildcard(zone, name, wildcard.Parent(), step.Authority, b); status != wire.Secure {
		return step, false
	}
	step.Answer = slices.Clone(step.Answer)
	step.Answer[0].Name = name
	step.Cause = wire.Errorf(wire.EDESynthesized, "answered from the cached wildcard %s", wildcard)
	return step, true
}
