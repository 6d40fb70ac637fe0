package dnssec

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An observation applies one DNSKEY set to a locked AnchorTracker (RFC 5011 §4).
type observation struct {
	*AnchorTracker
	set       *wire.RRset
	published []dnskey
	now       wire.Time

	signers  [][]byte // the trusted keys that signed the set
	verified verified // by the last of them
	events   []string
}

func (o *observation) report(k *trackedKey, what string) {
	o.events = append(o.events, fmt.Sprintf("key %d of %s %s", newDNSKEY(k.Key).tag, o.zone, what))
}

// signedBy is asked only about keys that we know, so a forged set can't multiply its budget.
func (o *observation) signedBy(key dnskey) (verified, bool) {
	check := setCheck{set: o.set, zone: o.zone, keys: []dnskey{key}, now: o.now, budget: new(Budget), revocation: true}
	result, err := check.run()
	return result, err == nil
}

// applyRevocations needs no signature but the revoked key's own (§2.1).
func (o *observation) applyRevocations() {
	for _, key := range o.published {
		if !key.revoked() {
			continue
		}
		original := key.withFlags(key.flags() &^ dns.REVOKE)
		k := o.tracked(original.data)
		if k == nil && !o.isInitial(original) || k != nil && k.State == keyRevoked {
			continue
		}
		if _, ok := o.signedBy(key); !ok {
			continue
		}
		if k == nil {
			k = o.track(original, keyRevoked)
		}
		k.setState(keyRevoked)
		o.report(k, "is revoked and will never be trusted again")
	}
	o.drop("is no longer pending: the keys that vouched for it are revoked", func(k *trackedKey) bool { // §2.2
		return !slices.ContainsFunc(k.Vouchers, func(voucher []byte) bool { return o.trusts(newDNSKEY(voucher)) })
	})
}

// drop returns the pending keys that match to state Start.
func (o *observation) drop(why string, match func(*trackedKey) bool) {
	var kept []*trackedKey // apart, since match may read o.keys
	for _, k := range o.keys {
		if k.State == keyPending && match(k) {
			o.report(k, why)
		} else {
			kept = append(kept, k)
		}
	}
	o.keys = kept
}

// authenticate reports whether a trusted key signed the set.
func (o *observation) authenticate() bool {
	for _, key := range o.published {
		if !o.trusts(key) {
			continue
		}
		if result, ok := o.signedBy(key); ok {
			o.signers, o.verified = append(o.signers, bytes.Clone(key.data)), result
		}
	}
	if len(o.signers) == 0 {
		return false
	}
	o.lastSeen, o.lifetime = o.now, min(wire.Time(o.verified.TTL), o.verified.Expires-o.now)
	return true
}

func (o *observation) applyPresence() {
	for _, key := range o.published {
		switch k := o.tracked(key.data); {
		case k == nil && o.isInitial(key):
			o.report(o.track(key, keyValid), "matches an initial trust anchor")
		case k == nil && key.mayBecomeAnchor():
			k = o.track(key, keyPending)
			k.Until, k.Vouchers = o.now+max(addHoldDown, wire.Time(o.verified.TTL)), o.signers
			o.report(k, "is new, and will be trusted if it stays until "+formatTime(k.Until))
		case k == nil:
		case k.State == keyPending && o.now >= k.Until:
			k.setState(keyValid)
			o.report(k, "has passed its hold-down and is now trusted")
		case k.State == keyMissing:
			k.setState(keyValid)
			o.report(k, "is published again")
		}
	}
}

func (k dnskey) mayBecomeAnchor() bool {
	return k.flags()&dns.SEP != 0 && k.signsZones() && !k.revoked() && algorithms[k.algorithm()] != nil
}

func (o *observation) applyAbsence() {
	absent := func(k *trackedKey) bool {
		return !slices.ContainsFunc(o.published, func(key dnskey) bool { return bytes.Equal(key.data, k.Key) })
	}
	o.drop("was withdrawn during its hold-down", absent)
	for _, k := range o.keys {
		if k.State == keyValid && absent(k) {
			k.setState(keyMissing)
			o.report(k, "is missing, but stays trusted since it was not revoked")
		}
	}
}
