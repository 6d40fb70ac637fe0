package resolve

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

// A CacheRule says how long the data of a zone is kept and served.
type CacheRule struct {
	TTL   TTLPolicy
	Stale StalePolicy
}

// RuleFor returns the rule of the closest zone above name that has one.
func (r *Resolver) RuleFor(name wire.Name) CacheRule {
	if len(r.Rules) > 0 {
		if _, rule, ok := wire.LongestMatch(r.Rules, name); ok {
			return rule
		}
	}
	return r.CacheRule
}

// A TTLPolicy bounds how long data is kept, in seconds.
type TTLPolicy struct {
	Min, Max, MaxNegative uint32
	// Default is for a forwarder's denial that has no SOA to tell.
	Default uint32
}

// maxFloorWithoutSOA limits min_ttl for a denial that carries no TTL. Two caches
// that ask each other could keep such a one alive for good (RFC 2308 §5).
const maxFloorWithoutSOA = 5

// apply sets the TTLs of a step and its end, which may only come sooner than step.Expires.
func (p TTLPolicy) apply(step *wire.AnswerStep, forwarded bool) {
	limit := uint32(min(max(step.Expires-step.StoredAt, 0), wire.Time(p.Max)))
	if len(step.Answer) == 0 {
		limit = min(limit, p.MaxNegative)
	}
	life := limit
	for set := range step.Sets {
		ttl := set.TTL
		if set.Type == wire.TypeSOA && len(step.Answer) == 0 {
			ttl = set.NegativeTTL()
		}
		life = min(life, max(ttl, p.floor(set, step.StoredAt)))
	}
	if len(step.Answer)+len(step.Authority) == 0 {
		if life = min(limit, p.Min, maxFloorWithoutSOA); forwarded {
			life = max(life, min(limit, p.Default))
		}
	}
	for set := range step.Sets {
		set.TTL = life // the parts of a step are of no use without each other
	}
	step.Expires = step.StoredAt + wire.Time(life)
}

// floor never outlasts a signature, whether we validate it or a client does.
func (p TTLPolicy) floor(set *wire.RRset, now wire.Time) uint32 {
	if until, signed := set.SignedUntil(now); signed {
		return uint32(min(max(until-now, 0), wire.Time(p.Min)))
	}
	return p.Min
}
