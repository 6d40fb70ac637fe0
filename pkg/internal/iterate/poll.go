package iterate

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxCasualAttempts is how many servers a question is worth that we can do without.
const maxCasualAttempts = 3

// A poll puts one question to the servers of one zone, until one's reply is taken.
type poll struct {
	candidates
	walk     *walk
	zone     wire.Name
	question wire.Question
	insist   bool
	take     func(*wire.Message, scrub.Reply) error

	// Servers that get their turn when all others have had theirs, in this order.
	wereLame  []netip.AddrPort
	recursive []netip.AddrPort // resolvers posing as authorities, which need RD
	silent    []netip.AddrPort

	empty    *wire.Message // says NODATA, if no server says anything better
	attempts int
	lastErr  error
}

// An attempt is one query to one server.
type attempt struct {
	addr    netip.AddrPort
	flags   wire.Flags
	patient bool
	failing bool // all of the zone's servers had failed before this question came
	again   bool
}

func (w *walk) poll(ctx context.Context, q wire.Question, insist bool, take func(*wire.Message, scrub.Reply) error) error {
	p := poll{candidates: w.candidates(), walk: w, zone: w.Zone(), question: q, insist: insist, take: take}
	for insist || p.attempts < maxCasualAttempts {
		next, ok := p.next(ctx)
		if err := w.task.Exhausted(); err != nil {
			return err
		}
		if !ok || ctx.Err() != nil {
			break
		}
		if err := w.task.Spend(); err != nil {
			return err
		}
		p.attempts++
		if p.lastErr = p.try(ctx, next); p.lastErr == nil {
			return nil
		} else if errors.Is(p.lastErr, ErrBusy) {
			return p.lastErr
		}
	}
	if p.empty != nil {
		return take(p.empty, scrub.Reply{Chain: []scrub.Step{{Name: q.Name}}})
	}
	if p.lastErr == nil {
		return p.whyNone(p.zone)
	}
	return fmt.Errorf("no server of %s answers: %w", p.zone, p.lastErr)
}

// next chooses whom to ask: a healthy server if there is one or one can be found.
func (p *poll) next(ctx context.Context) (attempt, bool) {
	for ctx.Err() == nil && p.walk.task.Exhausted() == nil {
		i, state := 0, upstream.Unusable
		if len(p.ready) > 0 {
			i, state = p.walk.Transport.Pick(p.ready)
		}
		if state != upstream.Healthy && p.canWiden() {
			if err := p.findMore(ctx); err != nil {
				p.lastErr = err
				break
			}
			continue
		}
		if state == upstream.Unusable {
			return p.lastResort()
		}
		addr := p.ready[i]
		if p.ready = slices.Delete(p.ready, i, i+1); p.walk.lame.has(p.zone, addr) {
			p.wereLame = append(p.wereLame, addr)
			continue
		}
		isLast := len(p.ready)+len(p.wereLame)+len(p.recursive)+len(p.silent) == 0 && !p.canWiden()
		return attempt{addr: addr, patient: p.insist && isLast, failing: state == upstream.Failing && p.attempts == 0}, true
	}
	return attempt{}, false
}

// findMore counts as waiting for the zone, whose servers may be slow to find.
func (p *poll) findMore(ctx context.Context) error {
	if err := p.walk.waiting.enter(p.zone, p.walk.MaxPerZone); err != nil {
		return err
	}
	defer p.walk.waiting.leave(p.zone)
	p.walk.widen(ctx, &p.candidates)
	return nil
}

func (p *poll) lastResort() (next attempt, ok bool) {
	switch {
	case len(p.wereLame) > 0:
		next.addr, p.wereLame = p.wereLame[0], p.wereLame[1:]
	case len(p.recursive) > 0:
		next.addr, next.flags, p.recursive = p.recursive[0], wire.RD, p.recursive[1:]
	case len(p.silent) > 0 && p.insist:
		next.addr, p.silent = p.silent[0], p.silent[1:]
		next.again, next.patient = true, len(p.silent) == 0
	default:
		return next, false
	}
	return next, true
}

func (p *poll) try(ctx context.Context, next attempt) error {
	msg, err := p.exchange(ctx, next)
	if err != nil {
		if !next.patient && !next.again && wire.AsError(err).Code == wire.EDENoReachableAuthority {
			p.silent = append(p.silent, next.addr)
		}
		return err
	}
	reply, err := scrub.Read(msg, p.question, p.zone)
	isResolver := msg.Flags&(wire.AA|wire.RA) == wire.RA && !next.flags.Has(wire.RD)
	// One that refuses is left alone: it may be this very resolver, which would then wait for itself.
	if isResolver && reply.Referral == nil && msg.Rcode != wire.Refused {
		p.recursive, err = append(p.recursive, next.addr), errors.New("it is a resolver, not an authority")
	}
	if err == nil {
		for i := range reply.Chain {
			reply.Chain[i].Server = next.addr
		}
		return p.take(msg, reply)
	}
	if errors.Is(err, scrub.ErrEmpty) {
		p.empty = msg
	}
	if t := trace.From(ctx); t != nil {
		t.Notef(trace.Server, "%s is of no use for %s: %v", next.addr.Addr(), p.zone, err)
	}
	if p.insist {
		p.walk.lame.add(p.zone, next.addr)
	}
	return wire.Errorf(wire.EDENoReachableAuthority, "%s: %v", next.addr.Addr(), err)
}

func (p *poll) exchange(ctx context.Context, next attempt) (*wire.Message, error) {
	if err := p.walk.waiting.enter(p.zone, p.walk.MaxPerZone); err != nil {
		return nil, err
	}
	defer p.walk.waiting.leave(p.zone)
	if next.failing {
		if err := p.walk.waitingOnFailed.enter(p.zone, maxWaitingOnFailed); err != nil {
			return nil, err
		}
		defer p.walk.waitingOnFailed.leave(p.zone)
	}
	request := upstream.Request{Question: p.question, Flags: next.flags, Patient: next.patient}
	if !p.insist {
		return p.walk.probing.exchange(ctx, p.walk.Transport, next.addr, request)
	}
	return p.walk.Transport.Exchange(ctx, upstream.Server{Addr: next.addr}, request)
}
