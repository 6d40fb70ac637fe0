// Package dnssec decides whether DNS data is authentic: it checks signatures
// and proofs of denial, follows the chain of trust, and keeps its anchors.
//
// It opens no socket. The data that it checks may be hostile, so costly checks
// draw on the Budget of the client's query, and every failure is a *wire.Error
// that says what was wrong.
package dnssec

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Source gives a Validator the DS and DNSKEY records that a chain of trust
// is made of, on behalf of one client query.
type Source interface {
	// ValidatedStep returns the step that answers q, itself validated, for reading only.
	// One that could not be fetched is bogus. An error means that nothing is known
	// of it, as yet or for want of a free slot, and ends the validation without a result.
	ValidatedStep(q wire.Question) (*wire.AnswerStep, error)
	Budget() *Budget
}

// A Validator validates steps by its trust anchors. It is safe for concurrent use,
// and its fields don't change once it is in use.
type Validator struct {
	Anchors map[wire.Name][]wire.RRset
	// Root, if not nil, holds the root's anchors and follows their rolls.
	Root *AnchorTracker
	// OnRoll is told of each change to Root.
	OnRoll func(events []string)
	// Insecure holds the negative trust anchors (RFC 7646).
	Insecure map[wire.Name]struct{}
}

// Anchor returns the closest trust anchor above name. If there is none, or a
// negative one is as close, it returns false and the status of the name's data.
func (v *Validator) Anchor(name wire.Name) (wire.Name, wire.Status, bool) {
	anchor, _, ok := wire.LongestMatch(v.Anchors, name)
	if !ok && v.Root != nil {
		anchor, ok = wire.Root, true
	}
	if exempt, _, found := wire.LongestMatch(v.Insecure, name); found && len(exempt) >= len(anchor) {
		return "", wire.Insecure, false
	}
	return anchor, wire.Indeterminate, ok
}

// Validate sets the Status and Cause of step, the answer to q from a server of
// the zone cut (the root, if no cut is known). It lowers TTLs and Expires to what
// the signatures allow, and drops the proofs that it can't vouch for.
//
// It reports whether a bogus step is the fault of this reply, and not of the
// chain above it, so that another server may do better. After an error, which is
// the source's, the step may be validated again.
func (v *Validator) Validate(source Source, q wire.Question, step *wire.AnswerStep, cut wire.Name, t *trace.Trace) (retry bool, err error) {
	check := validation{Validator: v, source: source, step: step, cut: cut}
	var result validity
	if len(step.Answer) == 0 {
		result = check.denial(q)
	} else {
		result = check.answer(q, &step.Answer[0]) // a CNAME after it is our own, made from this DNAME
	}
	if check.err != nil {
		return false, check.err
	}
	step.Status, step.Cause = result.status, result.cause
	if step.Status == wire.Insecure && step.Cause != nil && step.Cause.Code == wire.EDEOther {
		step.Cause = nil // opt-out is everyday business, and worth a word in a trace alone
	}
	if t != nil {
		t.Notef(trace.DNSSEC, "%s: %s", q, result)
	}
	return result.status == wire.Bogus && !result.inherited, nil
}

// A validity is a DNSSEC status with its cause.
type validity struct {
	status    wire.Status
	cause     *wire.Error
	inherited bool // it is the validity of a DS or DNSKEY set further up
}

func bogus(err error) validity { return validity{status: wire.Bogus, cause: wire.AsError(err)} }

func (v validity) String() string {
	if v.cause == nil {
		return v.status.String()
	}
	return v.status.String() + " (" + v.cause.Text + ")"
}

// A validation is the work on one step.
type validation struct {
	*Validator
	source Source
	step   *wire.AnswerStep
	cut    wire.Name
	anchor wire.Name
	err    error // the source's
}

func (v *validation) answer(q wire.Question, set *wire.RRset) validity {
	subject := q // an alias in place of a DS is the parent's too
	if set.Name != q.Name {
		subject = wire.NewQuestion(set.Name, set.Type)
	}
	anchor, status, ok := v.Anchor(q.AuthorityName())
	if v.anchor = anchor; !ok || set.Type == wire.TypeRRSIG { // signatures are not signed
		return validity{status: status}
	}
	if !set.Name.Within(anchor) {
		return bogus(wire.Errorf(wire.EDEBogus, "the DNAME of %s redirects %s, which has a trust anchor", set.Name, anchor))
	}
	signers := v.signers(set, subject.AuthorityName())
	if len(signers) == 0 {
		return v.unsigned(subject)
	}
	var first validity
	for i, signer := range signers[:min(len(signers), maxSigners)] {
		result := v.signedAnswer(set, signer)
		if result.status != wire.Bogus {
			return result
		} else if i == 0 {
			first = result
		}
	}
	return first
}

// maxSigners bounds the chains that one set can make us follow.
const maxSigners = 2

// signers lists the zones that may have signed set and that home may lie in.
func (v *validation) signers(set *wire.RRset, home wire.Name) []wire.Name {
	return slices.DeleteFunc(signersOf(set), func(zone wire.Name) bool {
		return !home.Within(zone) || !zone.Within(v.anchor) || !zone.Within(v.cut)
	})
}

func (v *validation) signedAnswer(set *wire.RRset, zone wire.Name) validity {
	if set.Type == wire.TypeDNSKEY && set.Name == zone {
		return v.zoneKeys(set)
	}
	keys, result := v.keysOf(zone)
	if keys == nil {
		return result
	}
	signed, err := verifyAnswer(set, keys, wire.Now(), v.source.Budget())
	if err != nil {
		return bogus(err)
	}
	if v.limit(set, signed); signed.Encloser == "" {
		v.step.Authority = nil
		return validity{status: wire.Secure}
	}
	return v.prove(keys, func(proofs []wire.RRset) (wire.Status, *wire.Error) {
		return proveWildcard(zone, set.Name, signed.Encloser, proofs, v.source.Budget())
	})
}

func (v *validation) denial(q wire.Question) validity {
	anchor, status, ok := v.Anchor(q.AuthorityName())
	if v.anchor = anchor; !ok {
		return validity{status: status}
	}
	var zone wire.Name
	for i := range v.step.Authority {
		if signers := v.signers(&v.step.Authority[i], q.AuthorityName()); len(signers) > 0 && len(signers[0]) > len(zone) {
			if zone = signers[0]; v.step.Authority[i].Type == wire.TypeSOA {
				break
			}
		}
	}
	if zone == "" {
		return v.unsigned(q)
	}
	if q.Type == wire.TypeDNSKEY && q.Name == zone {
		if trust, result := v.trustIn(zone); trust == nil {
			return result
		}
		return keysDenied(zone)
	}
	keys, result := v.keysOf(zone)
	if keys == nil {
		return result
	}
	if soa := wire.FindType(v.step.Authority, wire.TypeSOA); soa != nil {
		if err := v.verify(soa, keys); err != nil {
			return bogus(err)
		}
	}
	return v.prove(keys, func(proofs []wire.RRset) (wire.Status, *wire.Error) {
		if v.step.Rcode == wire.NXDomain {
			return proveNXDomain(zone, q.Name, proofs, v.source.Budget())
		}
		return proveNoData(zone, q, proofs, v.source.Budget())
	})
}

// prove applies a rule to those of the step's NSEC and NSEC3 sets that keys signed.
func (v *validation) prove(keys *wire.RRset, rule func([]wire.RRset) (wire.Status, *wire.Error)) validity {
	var sound []wire.RRset
	var unsound error
	for _, set := range v.step.Authority {
		if set.Type != wire.TypeSOA {
			if !slices.Contains(signersOf(&set), keys.Name) {
				continue // the proof of another step of the reply
			}
			if err := v.verify(&set, keys); err != nil {
				unsound = err
				continue
			}
		}
		sound = append(sound, set)
	}
	status, cause := rule(sound)
	if status != wire.Bogus {
		v.step.Authority = sound
	} else if unsound != nil {
		return bogus(unsound)
	}
	return validity{status: status, cause: cause}
}

func (v *validation) verify(set, keys *wire.RRset) error {
	signed, err := verifySet(set, keys, wire.Now(), v.source.Budget())
	if err == nil {
		v.limit(set, signed)
	}
	return err
}

func (v *validation) limit(set *wire.RRset, signed verified) {
	set.TTL, v.step.Expires = signed.TTL, min(v.step.Expires, signed.Expires)
}
