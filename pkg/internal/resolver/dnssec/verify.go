package dnssec

import (
	"fmt"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// verified is what a good signature says of its set.
type verified struct {
	TTL      uint32    // the set's TTL, or the signed one if that is lower
	Expires  wire.Time // the signature's end
	Encloser wire.Name // the wildcard's parent if the set was expanded from one, else ""
}

// verifySet authenticates set under keys, a zone's trusted DNSKEY set. One good
// signature suffices (RFC 6840 §5.4, §5.11). Dates are checked first, so an error
// about them does not mean that the signature is otherwise good.
func verifySet(set, keys *wire.RRset, now wire.Time, b *Budget) (verified, error) {
	check := setCheck{set: set, zone: keys.Name, keys: parseDNSKEYs(keys), now: now, budget: b}
	return check.run()
}

// verifyAnswer is verifySet for a set that is only passed on to the client. As
// it proves nothing, an NSEC too may come from a wildcard (RFC 4592 §4.7).
func verifyAnswer(set, keys *wire.RRset, now wire.Time, b *Budget) (verified, error) {
	check := setCheck{set: set, zone: keys.Name, keys: parseDNSKEYs(keys), now: now, budget: b, plainData: set.Type == wire.TypeNSEC}
	return check.run()
}

// A stage is how far a signature got. Of several failures, that of the one that
// got furthest is reported: the others are usually leftovers of a key roll.
type stage int

const (
	stageAlgorithm stage = iota + 1
	stageKey
	stageLabels
	stageDates
	stageCrypto
	stageLimit
)

// A setCheck is the search for one good signature of a set (RFC 4035 §5.3).
type setCheck struct {
	set    *wire.RRset
	zone   wire.Name
	keys   []dnskey
	now    wire.Time
	budget *Budget
	// revocation lets a revoked key sign, which it may do to announce just that (RFC 5011 §2.1).
	revocation bool
	// plainData exempts the set from neverExpanded.
	plainData bool

	checks  int
	reached stage
	failure *wire.Error
}

func (c *setCheck) run() (verified, error) {
	for sig := range signaturesOf(c.set) {
		if sig.signer != c.zone {
			continue
		}
		keys := c.keysFor(&sig)
		if len(keys) == 0 || !c.labelsFit(&sig) || !c.inDate(&sig) || !c.signedByOneOf(&sig, keys) {
			continue
		}
		result := verified{TTL: min(c.set.TTL, sig.originalTTL), Expires: wire.NearestTime(sig.expiration, c.now)}
		if owner := sig.signedOwner(c.set.Name); owner != c.set.Name {
			result.Encloser = owner.Parent()
		}
		return result, nil
	}
	if c.failure == nil {
		c.fail(stageAlgorithm, wire.EDERRSIGsMissing, "no signature by %s", c.zone)
	}
	return verified{}, c.failure
}

// fail notes why a signature is no good.
func (c *setCheck) fail(at stage, code wire.EDE, format string, args ...any) {
	if at > c.reached {
		c.reached = at
		c.failure = wire.Errorf(code, "%s %s: %s", c.set.Name, c.set.Type, fmt.Sprintf(format, args...))
	}
}

// keysFor returns the keys that may have made sig.
func (c *setCheck) keysFor(sig *rrsig) []dnskey {
	if algorithms[sig.algorithm] == nil {
		c.fail(stageAlgorithm, wire.EDERRSIGsMissing, "no signature by %s with a supported algorithm (found %d)", c.zone, sig.algorithm)
		return nil
	}
	var usable []dnskey
	code, flaw := wire.EDEDNSKEYMissing, "is not among the trusted keys"
	for _, key := range c.keys {
		switch {
		case key.tag != sig.keyTag || key.algorithm() != sig.algorithm:
		case !key.signsZones():
			code, flaw = wire.EDENoZoneKeyBit, "is not a zone key"
		case key.revoked() && !c.revocation:
			code, flaw = wire.EDEDNSKEYMissing, "is revoked"
		default:
			usable = append(usable, key)
		}
	}
	if len(usable) == 0 {
		c.fail(stageKey, code, "signed by key %d of %s, which %s", sig.keyTag, c.zone, flaw)
	}
	return usable
}

// neverExpanded lists the types that speak of the zone's structure at their own
// name. Under any other, they would deny or vouch for what the signer never saw.
var neverExpanded = []wire.Type{wire.TypeNSEC, wire.TypeNSEC3, wire.TypeDNSKEY, wire.TypeDS, wire.TypeSOA}

func (c *setCheck) labelsFit(sig *rrsig) bool {
	switch owner := sig.signedOwner(c.set.Name); {
	case sig.labels > c.set.Name.Labels() || sig.labels < c.zone.Labels():
		c.fail(stageLabels, wire.EDEBogus, "the signature by key %d of %s has an impossible label count, %d", sig.keyTag, c.zone, sig.labels)
	case owner != c.set.Name && !c.plainData && slices.Contains(neverExpanded, c.set.Type):
		c.fail(stageLabels, wire.EDEBogus, "this type can't be expanded from the wildcard %s", owner)
	default:
		return true
	}
	return false
}

func (c *setCheck) inDate(sig *rrsig) bool {
	switch start, end := wire.NearestTime(sig.inception, c.now), wire.NearestTime(sig.expiration, c.now); {
	case c.now > end:
		c.fail(stageDates, wire.EDESignatureExpired, "the signature by key %d of %s expired at %s", sig.keyTag, c.zone, formatTime(end))
	case c.now < start:
		c.fail(stageDates, wire.EDESignatureNotYetValid, "the signature by key %d of %s is not valid until %s", sig.keyTag, c.zone, formatTime(start))
	default:
		return true
	}
	return false
}

func formatTime(t wire.Time) string { return time.Unix(int64(t), 0).UTC().Format(time.RFC3339) }

// signedByOneOf does the costly part, within the limits.
func (c *setCheck) signedByOneOf(sig *rrsig, keys []dnskey) bool {
	for tried, key := range keys {
		if !c.mayCheck(sig, tried) {
			return false
		}
		c.checks++
		if algorithms[sig.algorithm](key.data[keyFixedLen:], sig.message(c.set), sig.value) {
			return true
		}
		c.budget.failures++
		c.fail(stageCrypto, wire.EDEBogus, "the signature by key %d of %s does not match", sig.keyTag, c.zone)
	}
	return false
}

func (c *setCheck) mayCheck(sig *rrsig, keysTried int) bool {
	switch {
	case c.budget.failures >= maxFailuresPerQuery:
		c.fail(stageLimit, wire.EDEBogus, "reached the limit of %d failed signature checks a query", maxFailuresPerQuery)
	case c.checks >= maxChecksPerSet:
		c.fail(stageLimit, wire.EDEBogus, "reached the limit of %d signature checks an RRset", maxChecksPerSet)
	case keysTried >= maxKeysPerTag:
		c.fail(stageLimit, wire.EDEBogus, "reached the limit of %d keys a key tag (%d in %s)", maxKeysPerTag, sig.keyTag, c.zone)
	default:
		return true
	}
	return false
}
