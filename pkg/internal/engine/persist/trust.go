package persist

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A dumpTrust keeps the steps of a dump from being worth more, or lasting longer,
// than they would if they were fetched now.
type dumpTrust struct {
	now   *routes.View
	terms routes.TermsTable // the dump's; nil if it has none

	// Without terms, an insecure step may stem from insecure_zones. It waits until
	// the dump has shown which delegations are unsigned.
	insecure []store.Entry
	unsigned map[wire.Name]struct{}
}

func newDumpTrust(now *routes.View, terms routes.TermsTable) *dumpTrust {
	return &dumpTrust{now: now, terms: terms, unsigned: map[wire.Name]struct{}{}}
}

// revise returns the entry as it is to be loaded now, or nil.
func (t *dumpTrust) revise(entry store.Entry) []byte {
	needsProof := false
	revised := cache.Revise(entry.Data, func(step *cache.StoredStep) (keep bool) {
		q := wire.NewQuestion(entry.Name, step.Type)
		step.View = t.now.StepsIn()
		keep, needsProof = t.judge(q, step)
		return keep && t.limit(q, step)
	})
	if revised != nil && needsProof {
		t.insecure = append(t.insecure, store.Entry{Name: entry.Name, Data: revised})
		return nil
	}
	return revised
}

func (t *dumpTrust) judge(q wire.Question, step *cache.StoredStep) (keep, needsProof bool) {
	resolver, name := t.now.Router.Resolver, q.AuthorityName()
	wanted := t.now.Terms.Of(name)
	dumped := new(routes.Terms)
	if t.terms != nil {
		dumped = t.terms.Of(name)
	}
	switch {
	case t.terms != nil && privateRoute(t.now, name) != "" && (wanted.Route != dumped.Route || !wanted.KeepsServers(dumped)):
		return false, false // public names are the same from any server, but private ones are not
	case step.Kind == cache.Data && wanted.Subnet != dumped.Subnet, step.Kind == cache.Hint && t.terms != nil && wanted.Keys != dumped.Keys:
		return false, false
	case step.Kind == cache.Delegation, step.Kind == cache.Hint && step.Status == wire.Indeterminate:
		return true, false // they only lead to servers
	case t.terms != nil && dumped.Trust == wanted.Trust && dumped.Status == wanted.Status:
		return step.Status != wire.Indeterminate || wanted.Trust == "" || q.Type == wire.TypeRRSIG || !resolver.Upstreams.For(q).Validate, false
	case wanted.Trust == "":
		if step.Status, step.Cause = wire.Indeterminate, nil; wanted.Status != "" {
			step.Status = wire.Insecure
		}
		return step.Kind == cache.Data, false
	case t.terms != nil:
		return false, false
	case step.Status == wire.Indeterminate:
		return !resolver.Upstreams.For(q).Validate, false
	}
	// Only a validation stores a DS as a hint, and only a proof makes one secure.
	if q.Type == wire.TypeDS && (step.Kind == cache.Hint && step.Status == wire.Insecure ||
		step.Status == wire.Secure && dnssec.EndsTrust(&step.AnswerStep, q.Name, new(dnssec.Budget))) {
		t.unsigned[q.Name] = struct{}{}
	}
	return true, step.Status == wire.Insecure
}

// limit shortens a step to the TTLs in force. It is false if its route caches nothing.
func (t *dumpTrust) limit(q wire.Question, step *cache.StoredStep) bool {
	resolver := t.now.Router.Resolver
	policy := resolver.RuleFor(q.AuthorityName()).TTL
	life := policy.Max
	if step.Kind != cache.Delegation && len(step.Answer) == 0 {
		life = min(life, policy.MaxNegative)
	}
	step.Expires = min(step.Expires, step.StoredAt+wire.Time(life))
	for set := range step.Sets {
		set.TTL = min(set.TTL, life)
	}
	return step.Kind != cache.Data || !resolver.Upstreams.For(q).NoCache
}

// provenLater returns the insecure steps that lie below an unsigned delegation, with no anchor in between.
func (t *dumpTrust) provenLater() []store.Entry {
	return slices.DeleteFunc(t.insecure, func(entry store.Entry) bool {
		cut, _, found := wire.LongestMatch(t.unsigned, entry.Name)
		anchor, _, _ := t.now.Router.Resolver.Validator.Anchor(entry.Name)
		return !found || !cut.Below(anchor)
	})
}
