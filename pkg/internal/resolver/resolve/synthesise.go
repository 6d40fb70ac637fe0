package resolve

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// synthesise answers q from cached NSEC or NSEC3 records and wildcards (RFC 8198).
// cut is the closest that is known above q.
func (t *Task) synthesise(q wire.Question, up *Upstream, cut wire.Name, now wire.Time) (wire.AnswerStep, bool) {
	r := t.resolver
	if r.NSECCache == nil || t.CheckingDisabled || !up.Validate || up.byRule {
		return wire.AnswerStep{}, false
	}
	anchor, _, anchored := r.Validator.Anchor(q.AuthorityName())
	if _, _, exempt := wire.LongestMatch(r.NoSynthesis, q.Name); exempt || !anchored {
		return wire.AnswerStep{}, false
	}
	// What a zone further up says doesn't reach below a route, an anchor, a rule for TTLs or a cut.
	ruled, _, _ := wire.LongestMatch(r.Rules, q.Name)
	floor := wire.Longer(wire.Longer(up.Zone, anchor), wire.Longer(cut, ruled))
	step, ok := r.NSECCache.Synthesize(q, floor, now, &t.crypto)
	if !ok {
		step, ok = t.expand(q, floor, now)
	}
	if t.trace != nil && ok {
		t.trace.Notef(trace.Cache, "%s: %s", q, step.Cause)
	}
	return step, ok
}

// expand answers q from a cached wildcard of the zone at floor, or of one below.
func (t *Task) expand(q wire.Question, floor wire.Name, now wire.Time) (wire.AnswerStep, bool) {
	if !t.resolver.Cache.HasWildcards() || isTypeSpecific(q.Type) || t.resolver.Subnets.Covers(q.Name) {
		return wire.AnswerStep{}, false
	}
	for name := q.Name; name.Below(floor); name = name.Parent() {
		wildcard, _ := name.Parent().Child("*")
		if step, ok := t.cached(cache.Wildcard, wire.NewQuestion(wildcard, q.Type), now); ok && now < step.Expires {
			return dnssec.Expand(step, wildcard, q.Name, &t.crypto)
		}
	}
	return wire.AnswerStep{}, false
}

// cacheProofs caches what a secure step proves about names that nobody has asked for yet.
func (f *fetch) cacheProofs(step *scrub.NamedStep) {
	r := f.resolver
	if r.NSECCache == nil || step.Status != wire.Secure || f.up.byRule {
		return
	}
	if wildcard, ok := dnssec.WildcardOf(&step.AnswerStep); ok && wildcard.Below(f.up.Zone) {
		r.Cache.PutStep(f.epoch, cache.Wildcard, wildcard, cacheType(f.Type, &step.AnswerStep), &step.AnswerStep, cache.Authoritative)
	} else if soa := wire.FindType(step.Authority, wire.TypeSOA); soa != nil && len(step.Answer) == 0 && soa.Name.Within(f.up.Zone) {
		r.NSECCache.Add(soa.Name, &step.AnswerStep, f.epoch.AcceptsProofs)
	}
}
