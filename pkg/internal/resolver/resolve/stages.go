package resolve

import (
	"cmp"
	"errors"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file has the stages of getting a step, in their order.

// maxBogusReplies is how many of a zone's servers may give bogus data before we believe them.
const maxBogusReplies = 4

var errBogus = errors.New("the reply is bogus")

// A stepFetch is the state that those stages share.
type stepFetch struct {
	from      iterate.ZoneCut
	validates bool
	refreshes bool // cached names depend on the step, so it goes first at a limit

	lookupsBefore, localFailuresBefore int32
	bogusReplies                       int32
	cachedSteps                        int32 // steps of the answer

	walk   iterate.Walk
	answer iterate.Answer // the latest
	subnetReply
}

func (f *fetch) beginStep(from iterate.ZoneCut, refreshes bool) {
	f.from, f.refreshes, f.stage = from, refreshes, (*fetch).checkLimits
	f.validates = f.resolver.Validator != nil && (f.kind == forTrust || f.kind == forClient && f.up.Validate)
}

func (f *fetch) checkLimits() error {
	f.lookupsBefore, f.localFailuresBefore = f.lookups, f.localFailures
	if f.lookups++; f.lookups > maxLookups {
		f.exhaust("limit of %d look-ups reached", maxLookups)
	} else if f.depth >= maxDepth {
		f.exhaust("limit of %d nested look-ups reached", maxDepth)
	}
	switch {
	case f.kind == forTrust && f.Type == wire.TypeDS:
		f.stage = (*fetch).useReferral
	case f.mayAskFleet():
		f.stage = (*fetch).askFleet
	default:
		f.stage = (*fetch).iterateOrForward
	}
	return f.exhausted
}

// useReferral spares the query for DS where the referral has told already.
func (f *fetch) useReferral() error {
	r := f.resolver
	step, ok := r.Iterator.DelegationProof(f.Name, f.Second())
	if ok {
		parent := r.Iterator.ClosestCut(wire.Root, f.AuthorityName(), f.Second(), f.Second())
		if _, err := r.Validator.Validate(&f.Task, f.Question, &step, parent.Zone(), f.trace); err != nil {
			return err
		}
	}
	if !ok || step.Status == wire.Bogus {
		f.from, f.stage = f.closestCut(f.Question, f.up), (*fetch).iterateOrForward
		return nil
	}
	if dnssec.EndsTrust(&step, f.Name, &f.crypto) { // each answer of the zone needs the status, and none the proof
		step.Status, step.Authority = wire.Insecure, nil
	}
	r.Cache.PutStep(f.epoch, cache.Hint, f.Name, wire.TypeDS, &step, cache.Unconfirmed)
	f.succeed(step)
	return nil
}

func (f *fetch) succeed(step wire.AnswerStep) {
	f.chain, f.stage = []scrub.NamedStep{{Name: f.Name, AnswerStep: step}}, nil
}

// iterateOrForward picks the next stage: a walk down referrals, or the upstream's group.
func (f *fetch) iterateOrForward() error {
	switch up := f.up; {
	case up.isRoot(), up.Stub && f.from.Found():
		f.renewIfDue()
		f.walkFrom(f.from)
	case up.Delegation != nil:
		f.walkFrom(f.resolver.Iterator.ConfiguredCut(up.Delegation))
	default:
		f.stage = (*fetch).askGroup
	}
	return nil
}

// renewIfDue has a delegation that is in use fetched anew before it ends, along
// with those above that would end it as soon. Only parents are asked, so a zone
// that they have revoked ends all the same.
func (f *fetch) renewIfDue() {
	r, zone := f.resolver, f.from.Zone()
	outlast, due := f.from.RenewalDue(f.Second())
	if !due || !r.RenewDelegations || r.Inflight.freeSlots() < r.Inflight.Len() {
		return
	}
	want := request{Question: wire.NewQuestion(zone, wire.TypeNS), kind: forRenewal, up: f.up}
	if _, failed := f.recentFailure(&want); !failed && r.Upstreams.For(want.Question) == f.up {
		background := Task{resolver: r, epoch: f.epoch, now: f.now}
		_, _ = background.startRefresh(&want, r.Iterator.ClosestCut(f.up.Zone, zone.Parent(), f.Second(), outlast), nil) // its next use tries again
	}
}

func (f *fetch) walkFrom(from iterate.ZoneCut) {
	f.resolver.Iterator.Begin(&f.walk, f, from, f.Question)
	if f.stage = (*fetch).iterate; f.kind == forRenewal {
		f.stage = (*fetch).renew
	}
}

func (f *fetch) renew() (err error) {
	if err = f.walk.Renew(); err == nil {
		f.stage = nil
	}
	return err
}

func (f *fetch) iterate() (err error) {
	if f.answer, err = f.walk.Next(); err != nil {
		return f.noMoreAnswers(err)
	}
	f.gotAnswer()
	return nil
}

func (f *fetch) gotAnswer() {
	for i := range f.answer.Chain {
		f.answer.Chain[i].StoredAt = f.Second() // the later steps age while the first is validated
	}
	f.stage = (*fetch).validate
}

// noMoreAnswers settles for a bogus answer, or has iteration follow a group, if it can.
func (f *fetch) noMoreAnswers(err error) error {
	switch {
	case async.Pending(err), isAbort(err):
		return err
	case f.chain != nil && !errors.Is(err, zonelimit.ErrBusy):
		f.stage = nil
		return nil
	case !f.up.First || f.fellBack || f.OutOfTime():
		return err
	}
	if f.trace != nil {
		f.trace.Notef(trace.Route, "%s failed, so iteration follows: %v", f.up, err)
	}
	f.stopAsking()
	// The group may be trusted, but the servers of the public tree are not.
	f.fellBack, f.validates = true, f.validates || f.resolver.Validator != nil && f.kind == forClient
	f.walkFrom(f.resolver.Iterator.ClosestCut(wire.Root, f.AuthorityName(), f.Second(), f.Second()))
	return nil
}

// validate takes the answer, unless it is bogus and another server may do better.
func (f *fetch) validate() error {
	first := &f.answer.Chain[0]
	retry, err := f.validateStep(first)
	if err != nil {
		return err
	}
	if first.Status != wire.Bogus {
		if f.race == nil {
			f.walk.Accept(&f.answer)
		} else {
			f.race.Stop(f.now)
		}
		f.cacheStep(first, f.answer.Rank)
		f.cachedSteps, f.stage = 1, (*fetch).cacheLaterSteps
		return nil
	}
	if f.chain == nil {
		f.chain = f.answer.Chain[:1]
	}
	switch f.bogusReplies++; {
	case !retry || f.bogusReplies >= maxBogusReplies || f.crypto.Spent():
		f.stage = nil
	case f.race != nil:
		f.race.Reject(first.Server, errBogus)
		f.stage = (*fetch).askGroup
	default:
		f.walk.Reject(errBogus)
		f.stage = (*fetch).iterate
	}
	return nil
}

// validateStep validates a step of the answer and sets its expiry.
func (f *fetch) validateStep(step *scrub.NamedStep) (retry bool, err error) {
	step.Expires = iterate.Forever
	if f.Type == wire.TypeNS && step.Name == f.answer.Zone {
		step.Expires = f.answer.Until // a child can't outlive its delegation by saying so
	}
	if f.validates {
		retry, err = f.resolver.Validator.Validate(&f.Task, wire.NewQuestion(step.Name, f.Type), &step.AnswerStep, f.answer.Zone, f.trace)
		if err = f.waitForKeys(err); err != nil {
			return false, err
		}
	}
	f.resolver.RuleFor(wire.NewQuestion(step.Name, f.Type).AuthorityName()).TTL.apply(&step.AnswerStep, f.up.forwards())
	if !f.caches() {
		step.Expires = step.StoredAt
	}
	return retry, nil
}

// waitForKeys counts a validation that is pending against the zone's share: its
// servers may answer all but the question for their keys.
func (f *fetch) waitForKeys(err error) error {
	if !async.Pending(err) {
		f.ticket.Release()
	} else if !f.ticket.Held() {
		req := zonelimit.Request{Zone: f.answer.Zone}
		if f.race != nil {
			req.Zone, req.Path = f.groupZone(), zonelimit.Forwarded
		}
		return cmp.Or(f.admit(req), err)
	}
	return err
}

// caches reports whether the step may be reused. Keys always may: every signed answer needs them.
func (f *fetch) caches() bool { return !f.up.NoCache || f.kind == forTrust }

// cacheLaterSteps validates and caches the later steps of the answer, as far as they
// are this upstream's to give. The rest is fetched on its own.
func (f *fetch) cacheLaterSteps() error {
	for ; f.kind != forTrust && int(f.cachedSteps) < len(f.answer.Chain); f.cachedSteps++ {
		step := &f.answer.Chain[f.cachedSteps]
		q, now := wire.NewQuestion(step.Name, f.Type), f.Second()
		if f.resolver.Upstreams.For(q) != f.up || !f.mayTake(q) {
			break
		}
		// Many aliases lead to one target, which need not be validated for each.
		if known, ok := f.cached(f.cacheKind(), q, now); ok && !f.answer.Chain[0].Scoped && now < known.Expires && !known.RefreshDue(now) {
			step.AnswerStep = known
			continue
		}
		if _, err := f.validateStep(step); async.Pending(err) {
			return err
		} else if err != nil || step.Status == wire.Bogus {
			break
		}
		f.cacheStep(step, cache.Unconfirmed)
	}
	f.chain, f.stage = f.answer.Chain[:f.cachedSteps], nil
	return nil
}

// cacheKind is Data only for what was checked, and is kept, as a client's answer would be.
func (f *fetch) cacheKind() cache.Kind {
	if f.fellBack && f.kind != forClient || f.kind == forAddress && f.resolver.Subnets.Covers(f.Name) {
		return cache.Hint
	} else if !f.fellBack && f.validates != (f.resolver.Validator != nil && f.up.Validate) || f.up.NoCache && f.caches() {
		return cache.Hint
	}
	return cache.Data
}

func (f *fetch) cacheStep(step *scrub.NamedStep, rank cache.Rank) {
	if f.told && f.cacheForSubnet(step) {
		return
	}
	r, kind, typ := f.resolver, f.cacheKind(), cacheType(f.Type, &step.AnswerStep)
	if f.Type == wire.TypeNS && r.Subnets.Covers(step.Name) {
		typ = f.Type // an alias that was fetched without a subnet must not answer for other types
	}
	if step.Expires > step.StoredAt || f.caches() && r.RuleFor(step.Name).Stale.Max != 0 {
		// Even a step that may not be reused must displace an older one, or that would serve as stale.
		r.Cache.PutStep(f.epoch, kind, step.Name, typ, &step.AnswerStep, rank)
		if step.Rcode == wire.NXDomain && typ != cache.AnyType && !isTypeSpecific(typ) {
			if _, wasAlias := r.Cache.Step(kind, step.Name, cache.AnyType); wasAlias {
				r.Cache.PutStep(f.epoch, kind, step.Name, cache.AnyType, &step.AnswerStep, rank) // where it is never used
			}
		}
	}
	if kind == cache.Data {
		f.cacheProofs(step)
	}
	if kind == cache.Data && r.Shared != nil && step.Expires > step.StoredAt {
		r.Shared.Share(f.epoch, step.Name, typ, &step.AnswerStep, rank)
	}
}
