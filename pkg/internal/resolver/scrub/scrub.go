// Package scrub decides what a server's reply means, and keeps of it only what
// was asked for and lies within that server's authority. Nothing else in a
// reply ever reaches the validator or the cache.
package scrub

import (
	"errors"
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Reply is a scrubbed reply: steps, or a referral.
type Reply struct {
	// Chain starts with the step of the name asked, and follows its aliases as
	// far as the server may be believed. TTLs are as they came.
	Chain []NamedStep
	// Referral is set instead when the server points to a zone below its own.
	Referral *Referral
}

// A NamedStep is a step with the name that it answers.
type NamedStep struct {
	Name wire.Name
	wire.AnswerStep
}

// maxSteps bounds the work on one reply; a longer chain goes on in the next.
const maxSteps = 17

// ErrEmpty marks a reply that neither answers, denies nor refers.
var ErrEmpty = errors.New("the reply is empty")

// Read scrubs msg, the reply to q from a server of zone. An error says why the
// reply is of no use, so that another server is to be asked.
func Read(msg *wire.Message, q wire.Question, zone wire.Name) (Reply, error) {
	if !msg.Rcode.Conclusive() {
		return Reply{}, fmt.Errorf("it answers %s", msg.Rcode)
	}
	r := reading{msg, zone}
	var chain []NamedStep
	for q.AuthorityName().Within(zone) && len(chain) < maxSteps {
		step, found, err := r.answer(q)
		if err != nil && len(chain) == 0 {
			return Reply{}, err
		} else if err != nil {
			break
		}
		if !found && len(chain) == 0 {
			return r.withoutAnswer(q)
		}
		if !found {
			// Without an SOA the server may just have left the rest of the chain to us.
			// YXDOMAIN speaks of a DNAME, and denies nothing.
			if step = r.denial(q); wire.FindType(step.Authority, wire.TypeSOA) == nil || r.referral(q) != nil || r.Rcode == wire.YXDomain {
				break
			}
		}
		chain = append(chain, NamedStep{q.Name, step})
		target, isAlias := step.Alias(q.Type)
		if !isAlias || slices.ContainsFunc(chain, func(s NamedStep) bool { return s.Name == target }) {
			break
		}
		q.Name = target
	}
	if len(chain) == 0 {
		return Reply{}, fmt.Errorf("%s is outside its zone %s", q.Name, zone)
	}
	return Reply{Chain: chain}, nil
}

type reading struct {
	*wire.Message
	zone wire.Name
}

// answer finds the records that answer q, or the alias that stands in their way.
func (r reading) answer(q wire.Question) (step wire.AnswerStep, found bool, err error) {
	if dname := r.dnameAbove(q.Name); dname != nil {
		if step = applyDNAME(q.Name, *dname); dname.ClaimsWildcard() {
			step.Authority = r.appendProofs(nil)
		}
		return step, true, nil
	}
	for _, bad := range r.Malformed {
		if bad.Name == q.Name && (bad.Type == q.Type || bad.Type == wire.TypeCNAME) && records(r.Answer, q.Name, bad.Type) == nil {
			return step, false, fmt.Errorf("its %s record is malformed", bad)
		}
	}
	if q.Type == wire.TypeRRSIG {
		if set := r.signatures(q.Name); len(set.Data) > 0 {
			return wire.AnswerStep{Answer: []wire.RRset{set}}, true, nil
		}
	}
	set := records(r.Answer, q.Name, q.Type)
	if set == nil {
		if set = records(r.Answer, q.Name, wire.TypeCNAME); set == nil {
			return step, false, nil
		}
	}
	step.Answer = []wire.RRset{*set}
	if set.Type == wire.TypeCNAME {
		step.Answer[0].Data = set.Data[:1] // an alias has one target (RFC 2181 §10.1)
	}
	if set.ClaimsWildcard() {
		step.Authority = r.appendProofs(nil)
	}
	return step, true, nil
}

// records is wire.Find without the sets that hold only signatures.
func records(sets []wire.RRset, name wire.Name, typ wire.Type) *wire.RRset {
	if set := wire.Find(sets, name, typ); set != nil && len(set.Data) > 0 {
		return set
	}
	return nil
}

// signatures gathers the RRSIGs of name, for a client that asks for just them.
func (r reading) signatures(name wire.Name) wire.RRset {
	all := wire.NewRRset(name, wire.TypeRRSIG, 0)
	for _, set := range r.Answer {
		if set.Name == name && len(set.Sigs) > 0 {
			if all.Data == nil || set.TTL < all.TTL {
				all.TTL = set.TTL
			}
			all.Data = append(all.Data, set.Sigs...)
		}
	}
	return all
}

// dnameAbove returns the highest DNAME that redirects name: it hides all below it.
func (r reading) dnameAbove(name wire.Name) (highest *wire.RRset) {
	for i := range r.Answer {
		set := &r.Answer[i]
		if set.Type == wire.TypeDNAME && len(set.Data) > 0 && name.Below(set.Name) && set.Name.Within(r.zone) &&
			(highest == nil || len(set.Name) < len(highest.Name)) {
			highest = set
		}
	}
	return highest
}

// applyDNAME applies a DNAME to a name below it (RFC 6672 §2.2). The CNAME is
// always ours: the server's is unsigned, and could say anything.
func applyDNAME(name wire.Name, dname wire.RRset) wire.AnswerStep {
	dname.Data = dname.Data[:1]
	target, fits := name.Rebase(dname.Name, dname.Target())
	if !fits {
		return wire.AnswerStep{Rcode: wire.YXDomain, Answer: []wire.RRset{dname}}
	}
	return wire.AnswerStep{Answer: []wire.RRset{dname, wire.NewRRset(name, wire.TypeCNAME, dname.TTL, []byte(target))}}
}

// withoutAnswer tells a denial from a referral and from a lame reply (RFC 2308 §2).
func (r reading) withoutAnswer(q wire.Question) (Reply, error) {
	denial := r.denial(q)
	hasSOA := wire.FindType(denial.Authority, wire.TypeSOA) != nil
	if referral := r.referral(q); referral != nil && !hasSOA && r.Rcode == wire.NoError {
		if q.AuthorityName().Within(referral.NS.Name) {
			return Reply{Referral: referral}, nil
		}
		// A parent that knows nothing of DNSSEC refers even the question for DS.
		if ds := records(referral.Proof, q.Name, wire.TypeDS); ds != nil {
			denial = wire.AnswerStep{Answer: []wire.RRset{*ds}}
		}
		return Reply{Chain: []NamedStep{{q.Name, denial}}}, nil
	}
	ns := wire.FindType(r.Authority, wire.TypeNS)
	switch {
	case r.Rcode == wire.YXDomain:
		return Reply{}, errors.New("it answers YXDOMAIN without a DNAME")
	case hasSOA, r.Rcode == wire.NXDomain:
	case ns != nil && (!ns.Name.Within(r.zone) || !r.Flags.Has(wire.AA)):
		return Reply{}, fmt.Errorf("it is lame, and refers to %s", ns.Name)
	case len(denial.Authority) == 0 && r.Flags&(wire.AA|wire.RA) == 0:
		return Reply{}, ErrEmpty
	}
	return Reply{Chain: []NamedStep{{q.Name, denial}}}, nil
}

func (r reading) denial(q wire.Question) wire.AnswerStep {
	step := wire.AnswerStep{Rcode: r.Rcode}
	for _, set := range r.Authority {
		if set.Type == wire.TypeSOA && len(set.Data) > 0 && q.Name.Within(set.Name) && set.Name.Within(r.zone) {
			set.Data = set.Data[:1]
			step.Authority = append(step.Authority, set)
			break
		}
	}
	step.Authority = r.appendProofs(step.Authority)
	return step
}

// maxProofs is well above the three records of the longest proof, since one
// reply holds the proofs of all its steps.
const maxProofs = 12

func (r reading) appendProofs(sets []wire.RRset) []wire.RRset {
	for _, set := range r.Authority {
		isProof := set.Type == wire.TypeNSEC || set.Type == wire.TypeNSEC3
		if isProof && len(set.Data) > 0 && set.Name.Within(r.zone) && len(sets) < maxProofs {
			sets = append(sets, set)
		}
	}
	return sets
}
