package dnssec

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

// zoneKeys validates a zone's own DNSKEY set.
func (v *validation) zoneKeys(keys *wire.RRset) validity {
	now := wire.Now()
	if keys.Name == wire.Root && v.Root != nil {
		if events := v.Root.Observe(keys, now); len(events) > 0 && v.OnRoll != nil {
			v.OnRoll(events)
		}
	}
	trust, result := v.trustIn(keys.Name)
	for i := range trust {
		signed, err := verifyKeys(keys, &trust[i], now, v.source.Budget())
		if err == nil {
			v.limit(keys, signed)
			v.step.Authority = nil
			return validity{status: wire.Secure}
		}
		result = bogus(err)
	}
	return result
}

// keysOf returns a zone's trusted keys, or else the validity of all that it signs.
func (v *validation) keysOf(zone wire.Name) (*wire.RRset, validity) {
	if trust, result := v.trustIn(zone); trust == nil {
		return nil, result
	}
	step, result := v.fetch(zone, wire.TypeDNSKEY)
	keys := wire.Find(step.Answer, zone, wire.TypeDNSKEY)
	if result.status == wire.Bogus {
		return nil, result
	} else if keys == nil || result.status != wire.Secure { // nothing insecure can undo a DS
		return nil, bogus(wire.Errorf(wire.EDEDNSKEYMissing, "%s has no DNSKEY", zone))
	}
	return keys, result
}

// trustIn returns the anchors or the DS set of a zone that claims to be signed,
// or else the validity of all that it signs.
func (v *validation) trustIn(zone wire.Name) ([]wire.RRset, validity) {
	trust, result := v.entryPoint(zone)
	if trust == nil && result.status == wire.Secure {
		return nil, bogus(wire.Errorf(wire.EDEBogus, "the signer %s is not a zone", zone))
	}
	return trust, result
}

// entryPoint finds out what the chain of trust does at name. It goes on with the
// sets returned; it ends, if the validity is not Secure; or else name is no cut.
func (v *validation) entryPoint(name wire.Name) ([]wire.RRset, validity) {
	if name == v.anchor {
		if name == wire.Root && v.Root != nil {
			return v.Root.anchors(), validity{status: wire.Secure}
		}
		return usable(v.Anchors[name])
	}
	step, result := v.fetch(name, wire.TypeDS)
	if result.status != wire.Secure {
		return nil, result
	}
	if ds := wire.Find(step.Answer, name, wire.TypeDS); ds != nil {
		return usable([]wire.RRset{*ds})
	}
	if EndsTrust(step, name, v.source.Budget()) {
		return nil, validity{status: wire.Insecure}
	}
	return nil, result
}

// EndsTrust reports whether step, the answer for name's DS, proves name to be an
// unsigned delegation.
func EndsTrust(step *wire.AnswerStep, name wire.Name, b *Budget) bool {
	for i := range step.Authority {
		for _, signer := range signersOf(&step.Authority[i]) {
			if name.Below(signer) {
				return step.Status == wire.Secure && len(step.Answer) == 0 && step.Rcode == wire.NoError && isDelegation(signer, name, step.Authority, b)
			}
		}
	}
	return false
}

// usable drops the sets of which we support nothing. A zone with no other is insecure.
func usable(trust []wire.RRset) (sets []wire.RRset, result validity) {
	result.status = wire.Insecure
	for i := range trust {
		if result.cause = usableTrust(&trust[i]); result.cause == nil {
			sets = append(sets, trust[i])
		}
	}
	if sets != nil {
		result = validity{status: wire.Secure}
	}
	return sets, result
}

// unsigned checks data without signatures: an unsigned delegation must lie above it.
func (v *validation) unsigned(subject wire.Question) validity {
	home, top := subject.AuthorityName(), v.anchor
	if v.cut.Below(top) && home.Within(v.cut) {
		top = v.cut // almost always the delegation in question
	}
	zone := v.anchor
	for labels := top.Labels(); labels <= home.Labels(); labels++ {
		name := home.Suffix(labels)
		trust, result := v.entryPoint(name)
		if name != top && result.lacksSignatures() {
			break // more of the same fault, which is best told of the name that was asked for
		}
		if result.status != wire.Secure {
			return result
		} else if trust != nil {
			zone = name
		}
	}
	if subject.Type == wire.TypeDNSKEY && subject.Name == zone && len(v.step.Answer) == 0 {
		return keysDenied(zone)
	}
	if len(v.step.Answer) == 0 {
		return bogus(wire.Errorf(wire.EDENSECMissing, "the denial of %s is unsigned, but its zone is signed", subject))
	}
	return bogus(wire.Errorf(wire.EDERRSIGsMissing, "%s has no signature of its zone, which is signed", subject))
}

func keysDenied(zone wire.Name) validity {
	return bogus(wire.Errorf(wire.EDEDNSKEYMissing, "%s has a DS record or a trust anchor, but no DNSKEY", zone))
}

func (v validity) lacksSignatures() bool {
	return v.status == wire.Bogus && (v.cause.Code == wire.EDERRSIGsMissing || v.cause.Code == wire.EDENSECMissing)
}

// unknownStep unwinds a validation whose source has failed.
var unknownStep = &wire.AnswerStep{Status: wire.Bogus, Cause: &wire.Error{}}

// fetch returns a step of the chain, and its status as the validity of what lies below.
func (v *validation) fetch(name wire.Name, typ wire.Type) (step *wire.AnswerStep, _ validity) {
	if v.err == nil {
		step, v.err = v.source.ValidatedStep(wire.NewQuestion(name, typ))
	}
	if v.err != nil {
		step = unknownStep
	}
	switch step.Status {
	case wire.Bogus:
		return step, validity{wire.Bogus, step.Cause, true}
	case wire.Secure:
		return step, validity{status: wire.Secure}
	default:
		return step, validity{status: wire.Insecure, cause: step.Cause}
	}
}
