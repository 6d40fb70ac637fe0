package resolve

import (
	"context"
	"errors"
	"fmt"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxBogusReplies is how many of a zone's servers may give bogus data before we believe them.
const maxBogusReplies = 4

// A fetch gets one link from upstream, validated and cached.
type fetch struct {
	*Task
	request
	validates bool

	answer       iterate.Answer // the one accepted, or else the first that was bogus
	bogusReplies int
}

// fetch returns the link wanted, and after it the later links that came along.
func (t *Task) fetch(ctx context.Context, want request) ([]scrub.Step, error) {
	f := fetch{Task: t, request: want}
	f.validates = t.resolver.Validator != nil && (want.purpose == forTrust || want.purpose == forClient && want.up.Validate)
	if want.purpose == forTrust && want.Type == wire.TypeDS {
		if link, ok := f.dsFromReferral(ctx); ok {
			return []scrub.Step{{Name: want.Name, Link: link}}, nil
		}
	}
	if link, ok := f.fromFleet(ctx); ok {
		return []scrub.Step{{Name: want.Name, Link: link}}, nil
	}
	if err := f.ask(ctx); f.answer.Chain == nil {
		return nil, err
	}
	if f.answer.Chain[0].Status == wire.Bogus {
		return f.answer.Chain[:1], nil
	}
	f.keep(&f.answer.Chain[0], f.answer.Rank)
	return f.answer.Chain[:1+f.keepTails(ctx)], nil
}

// dsFromReferral spares the query for DS where the referral has told already.
func (f *fetch) dsFromReferral(ctx context.Context) (wire.Link, bool) {
	r, now := f.resolver, wire.Now()
	link, ok := r.Iterator.DelegationProof(f.Name, now)
	if !ok {
		return link, false
	}
	parent, _ := r.Iterator.Below(wire.Root, f.Home(), now)
	if r.Validator.Validate(ctx, f.Task, f.Question, &link, parent.Zone()); link.Status == wire.Bogus {
		return link, false
	}
	if dnssec.EndsTrust(&link, f.Name, &f.budget) { // each answer of the zone needs the verdict, and none the proof
		link.Status, link.Authority = wire.Insecure, nil
	}
	r.Cache.PutLink(f.epoch, cache.Hint, f.Name, wire.TypeDS, &link, cache.Unconfirmed)
	return link, true
}

// ask goes the way that the upstream prescribes, until an answer is accepted.
func (f *fetch) ask(ctx context.Context) error {
	accept := func(answer iterate.Answer) error { return f.accept(ctx, answer) }
	iterator, up := f.resolver.Iterator, f.up
	if up.isRoot() {
		return iterator.Resolve(ctx, f.Task, iterator.Closest(f.Home(), wire.Now()), f.Question, accept)
	}
	err := f.askConfigured(ctx, accept)
	if err == nil || !up.First || f.answer.Chain != nil || ctx.Err() != nil {
		return err
	}
	if t := trace.From(ctx); t != nil {
		t.Notef(trace.Route, "%s failed, so iteration follows: %v", up, err)
	}
	return iterator.Resolve(ctx, f.Task, iterator.Closest(f.Home(), wire.Now()), f.Question, accept)
}

func (f *fetch) askConfigured(ctx context.Context, accept iterate.Accept) error {
	iterator, up := f.resolver.Iterator, f.up
	if up.Stub {
		if cut, ok := iterator.Below(up.Zone, f.Home(), wire.Now()); ok {
			return iterator.Resolve(ctx, f.Task, cut, f.Question, accept)
		}
	}
	if up.Delegation != nil {
		return iterator.Resolve(ctx, f.Task, iterate.At(up.Delegation), f.Question, accept)
	}
	referral, err := f.askGroup(ctx, accept)
	if referral == nil {
		return err
	}
	until := iterate.Forever
	if up.byRule {
		until = 0 // not cached: its zone may hold names that the rule has no say in
	}
	return iterator.Resolve(ctx, f.Task, iterator.Descend(f.epoch, until, referral), f.Question, accept)
}

func (f *fetch) askGroup(ctx context.Context, accept iterate.Accept) (referral *scrub.Referral, err error) {
	if err := f.Spend(); err != nil {
		return nil, err
	}
	up, groupCtx := f.up, ctx
	defer up.waiting.Add(-1)
	servesAll := up.Zone == wire.Root && !up.byRule
	if limit := max(f.resolver.MaxInflight/2, 1); up.waiting.Add(1) > int64(limit) && !servesAll {
		return nil, fmt.Errorf("%w: limit of %d queries waiting for %s reached", iterate.ErrBusy, limit, up)
	}
	if up.First { // leave time to iterate
		var cancel context.CancelFunc
		groupCtx, cancel = context.WithTimeout(ctx, Patience/2)
		defer cancel()
	}
	_, server, err := up.Group.Ask(groupCtx, f.Question, func(msg *wire.Message) error {
		reply, err := up.read(msg, f.Question)
		if err != nil {
			return &wire.Error{Code: wire.EDENoReachableAuthority, Text: err.Error()}
		} else if referral = reply.Referral; referral != nil {
			return nil
		}
		return accept(iterate.Answer{Chain: reply.Chain, Rank: cache.Authoritative, Zone: wire.Root, Until: iterate.Forever})
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", up, err)
	}
	for i := range f.answer.Chain {
		f.answer.Chain[i].Server = server.Addr
	}
	return referral, nil
}

var errBogus = errors.New("the reply is bogus")

// accept takes an answer, unless it is bogus and another server may do better.
func (f *fetch) accept(ctx context.Context, answer iterate.Answer) error {
	now := wire.Now()
	for i := range answer.Chain {
		answer.Chain[i].Born = now // the later links age while the first is validated
	}
	retry := f.judge(ctx, &answer, &answer.Chain[0])
	if f.answer.Chain == nil || answer.Chain[0].Status != wire.Bogus {
		f.answer = answer
	}
	if f.bogusReplies++; retry && f.bogusReplies < maxBogusReplies && !f.budget.Spent() {
		return errBogus
	}
	return nil
}

// judge validates a step of an answer and settles how long it lasts.
func (f *fetch) judge(ctx context.Context, answer *iterate.Answer, step *scrub.Step) (retry bool) {
	step.Expires = iterate.Forever
	if f.Type == wire.TypeNS && step.Name == answer.Zone {
		step.Expires = answer.Until // a child can't outlive its delegation by saying so
	}
	if f.validates {
		retry = f.resolver.Validator.Validate(ctx, f.Task, wire.Ask(step.Name, f.Type), &step.Link, answer.Zone)
	}
	f.resolver.TTL.apply(&step.Link, f.up.forwards())
	if f.up.NoCache {
		step.Expires = step.Born
	}
	return retry
}

// keepTails validates and caches the later links of the answer, as far as they
// are this upstream's to give, and counts them. The rest is fetched on its own.
func (f *fetch) keepTails(ctx context.Context) (kept int) {
	if f.purpose == forTrust {
		return 0
	}
	for i := range f.answer.Chain[1:] {
		step := &f.answer.Chain[1+i]
		if f.resolver.Upstreams.For(wire.Ask(step.Name, f.Type)) != f.up {
			break
		}
		if f.judge(ctx, &f.answer, step); step.Status == wire.Bogus {
			break
		}
		f.keep(step, cache.Unconfirmed)
		kept++
	}
	return kept
}

func (f *fetch) keep(step *scrub.Step, rank cache.Rank) {
	r, kind := f.resolver, cache.Data
	if f.validates != (r.Validator != nil && f.up.Validate) {
		kind = cache.Hint // it was not checked the way that a client's answer would be
	}
	if step.Expires > step.Born || !f.up.NoCache && r.Stale.Max != 0 {
		// Even a link that may not be reused must displace an older one, or that would serve as stale.
		r.Cache.PutLink(f.epoch, kind, step.Name, filedUnder(f.Type, &step.Link), &step.Link, rank)
	}
	if kind == cache.Data {
		f.keepProofs(step)
	}
	if kind == cache.Data && r.Shared != nil && step.Expires > step.Born {
		r.Shared.Share(f.epoch, step.Name, filedUnder(f.Type, &step.Link), &step.Link, rank)
	}
}
