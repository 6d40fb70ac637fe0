package resolve

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// isTypeSpecific reports whether a type may exist beside a CNAME or on the other
// side of a cut, so that what is known of the whole name says nothing of it.
func isTypeSpecific(typ wire.Type) bool {
	return typ == wire.TypeDS || typ == wire.TypeDNSKEY || typ == wire.TypeNSEC || typ == wire.TypeRRSIG
}

// holdsForAllTypes is false for an NXDOMAIN without proof: some servers send one
// for a type that they lack at a name that they have (RFC 4074 §4.2).
func holdsForAllTypes(step *wire.AnswerStep) bool {
	if step.Rcode == wire.NXDomain {
		return step.Status == wire.Secure
	}
	return step.Rcode != wire.NoError || len(step.Answer) > 0 && step.Answer[len(step.Answer)-1].Type == wire.TypeCNAME
}

// cacheType returns the type under which the answer to a question is cached.
func cacheType(asked wire.Type, step *wire.AnswerStep) wire.Type {
	if holdsForAllTypes(step) && !isTypeSpecific(asked) {
		return cache.AnyType
	}
	return asked
}

// cached returns a live step for q, or else the latest that has expired.
func (t *Task) cached(kind cache.Kind, q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	store := t.resolver.Cache
	typed, hasTyped := store.Step(kind, q.Name, q.Type)
	if hasTyped && now < typed.Expires && !typed.RefreshDue(now) || isTypeSpecific(q.Type) {
		return typed, hasTyped
	}
	whole, hasWhole := store.Step(kind, q.Name, cache.AnyType)
	// An NXDOMAIN without proof is there if it has displaced an alias, or stems from an earlier release.
	if hasWhole && holdsForAllTypes(&whole) && (!hasTyped || whole.StoredAt > typed.StoredAt || now >= typed.Expires && now < whole.Expires) {
		return whole, true
	}
	return typed, hasTyped
}

// How long failures are remembered, in seconds (RFC 9520 §3.2). They are short,
// since a zone that is back should be in use within seconds.
const (
	firstFailureTTL = 2
	maxFailureTTL   = 8
	maxBogusTTL     = 30
)

// failureType keeps a failed renewal, which asks the parent, apart from the zone's own NS set.
func (r *request) failureType() wire.Type {
	if r.kind == forRenewal {
		return cache.AnyType
	}
	return r.Type
}

// lastFailure keeps subnets apart: a server may fail for one, and bogus data is kept with its failure.
func (t *Task) lastFailure(want *request) (wire.AnswerStep, bool) {
	if want.subnet.IsValid() {
		return t.resolver.Cache.SubnetStep(cache.Failure, want.Question, want.subnet.Prefix(), t.Second())
	}
	return t.resolver.Cache.Step(cache.Failure, want.Name, want.failureType())
}

// recentFailure returns the cached failure of a request.
func (t *Task) recentFailure(want *request) (wire.AnswerStep, bool) {
	step, ok := t.lastFailure(want)
	isUsable := want.kind == forAddress && step.Status == wire.Bogus
	return step, ok && t.Second() < step.Expires && !isUsable
}

func (f *fetch) rememberFailure() {
	store, now := f.resolver.Cache, f.Second()
	ttl := wire.Time(firstFailureTTL)
	if last, ok := f.lastFailure(&f.request); ok && now < last.Expires+2*maxFailureTTL {
		ttl = min(max(2*(last.Expires-last.StoredAt), ttl), maxFailureTTL)
	}
	failure := &wire.AnswerStep{Rcode: wire.ServFail, StoredAt: now, Expires: now + ttl}
	if f.err != nil {
		failure.Cause = wire.AsError(f.err)
	} else {
		failure = &f.chain[0].AnswerStep
		if isDisproved(failure) {
			ttl = max(min(failure.Expires-now, maxBogusTTL), firstFailureTTL)
		}
		failure.Expires = now + ttl
	}
	if f.subnet.IsValid() {
		store.PutSubnetStep(f.epoch, cache.Failure, f.Question, cache.Audience{Prefix: f.subnet.Prefix(), Exact: true}, failure)
		return
	}
	store.PutStep(f.epoch, cache.Failure, f.Name, f.failureType(), failure, cache.Authoritative)
}

// isDisproved tells data that validation has refuted from data whose chain of
// trust could not be fetched.
func isDisproved(step *wire.AnswerStep) bool {
	return step.Status == wire.Bogus && step.Cause.Code != wire.EDENoReachableAuthority && step.Cause.Code != wire.EDENetworkError
}
