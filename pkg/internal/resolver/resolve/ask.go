package resolve

import (
	"errors"
	"fmt"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file sends a fetch's queries, within the budget and the limits on each zone.

// admit takes a ticket, which counts the fetch among those that wait for a zone.
func (f *fetch) admit(req zonelimit.Request) (err error) {
	if req.Sends {
		if err := f.spendQuery(); err != nil {
			return err
		}
	}
	in := f.resolver.Inflight
	req.FreeSlots, req.Refresh = in.freeSlots()+1, f.refreshes
	f.ticket, err = in.Limits.Admit(req, f.now)
	f.askedAt = f.now
	return err
}

// Ask sends one of the walk's queries.
func (f *fetch) Ask(q *iterate.Query) (*wire.Message, error) {
	if !f.ticket.Held() {
		req := zonelimit.Request{Zone: q.Zone, Sends: true, Failover: q.Healthy && !q.First, Failing: !q.Healthy && q.First}
		if req.Failing {
			if domain := q.Zone.ICANNDomain(); domain != q.Zone { // a domain can make up any number of zones for one victim
				req.Zone, req.Path = domain, zonelimit.FailedBelow
			}
		}
		if err := f.admit(req); err != nil {
			return nil, err
		}
		if !q.Minimised {
			q.Subnet = f.subnetFor(q.Zone)
			f.send(upstream.Server{Addr: q.Addr}, q.Request)
		}
	}
	if q.Minimised {
		return f.askMinimised(q)
	}
	result := f.exchange.Result()
	if result == nil {
		return nil, async.ErrPending
	}
	if f.exchange = nil; result.Err == nil { // going on to the next server is no progress
		f.waitingSince.Store(0)
	}
	f.noteScope(q.Subnet, result.Reply)
	return f.reportOutcome(q, result)
}

func (f *fetch) send(server upstream.Server, req upstream.Request) {
	f.exchange = &upstream.Exchange{Server: server, Request: req, Deadline: f.Deadline, Trace: f.trace, Waker: f.flight}
	f.waitingSince.CompareAndSwap(0, f.resolver.Inflight.Limits.Clock(f.now))
	f.resolver.Iterator.Transport.Start(f.exchange, f.now)
}

// reportOutcome tells the limiter how the zone has taken a query.
func (f *fetch) reportOutcome(q *iterate.Query, result *upstream.Result) (*wire.Message, error) {
	outcome := f.outcomeOf(result.Err)
	switch {
	case outcome == zonelimit.TimedOut && q.Healthy && !q.FullTimeout:
		outcome = zonelimit.FailedOver
	case result.Err == nil && (result.Reply.Rcode == wire.ServFail || result.Reply.Rcode == wire.Refused):
		outcome = zonelimit.Rejected
	}
	f.ticket.Done(f.now, outcome, f.now.Sub(f.askedAt), result.Sends)
	return result.Reply, result.Err
}

func (f *fetch) outcomeOf(err error) zonelimit.Outcome {
	switch {
	case err == nil:
		return zonelimit.Answered
	case f.OutOfTime():
		return zonelimit.Abandoned
	case f.race == nil && wire.AsError(err).Code == wire.EDENoReachableAuthority: // a group's timeouts show in the time taken
		return zonelimit.TimedOut
	}
	return zonelimit.Rejected
}

func (f *fetch) askMinimised(q *iterate.Query) (*wire.Message, error) {
	want := request{Question: q.Question, kind: forMinimised, flags: q.Flags, server: q.Addr}
	shared, err := f.await(&want, func(shared *fetch) { shared.stage = (*fetch).sendMinimised })
	if async.Pending(err) {
		return nil, err
	}
	defer f.ticket.Release()
	if err != nil {
		return nil, err
	}
	defer f.forget(shared)
	if !f.waitFor(&want).leads {
		return shared.result.Reply, shared.result.Err
	}
	return f.reportOutcome(q, shared.result)
}

// sendMinimised is the only stage of a fetch for a minimised query.
func (f *fetch) sendMinimised() error {
	if f.exchange == nil {
		f.send(upstream.Server{Addr: f.server}, upstream.Request{Question: f.Question, Flags: f.flags})
	}
	if f.result = f.exchange.Result(); f.result == nil {
		return async.ErrPending
	}
	f.stage = nil
	return nil
}

// askGroup is the stage that gets the next answer or referral from a forward or stub group.
func (f *fetch) askGroup() error {
	up := f.up
	if f.race == nil {
		err := f.admitToGroup()
		if refusal, ok := errors.AsType[*zonelimit.Refusal](err); ok && refusal.Reason == zonelimit.Slow {
			return f.noMoreAnswers(err)
		} else if err != nil {
			return err // the group is well, so its names go to nobody else
		}
		f.race = &forward.Race{Group: up.Group, Question: f.Question, Subnet: f.subnet, Deadline: f.Deadline, Trace: f.trace, Waker: f.flight}
		if half := f.now.Add(Timeout / 2); up.First && half.Before(f.Deadline) { // leave time to iterate
			f.race.Deadline = half
		}
		f.waitingSince.Store(f.resolver.Inflight.Limits.Clock(f.now))
	}
	msg, server, err := f.race.Next(f.now)
	if async.Pending(err) {
		return err
	}
	if f.waitingSince.Store(0); f.ticket.Held() {
		f.ticket.Done(f.now, f.outcomeOf(err), f.now.Sub(f.askedAt), f.race.Sends)
	}
	if err != nil {
		return f.noMoreAnswers(fmt.Errorf("%s: %w", up, err))
	}
	f.noteScope(f.subnet, msg)
	reply, err := up.read(msg, f.Question)
	switch {
	case err != nil:
		f.race.Reject(server.Addr, &wire.Error{Code: wire.EDENoReachableAuthority, Text: err.Error()})
	case reply.Referral != nil:
		until := iterate.Forever
		if up.byRule {
			until = 0 // not cached: its zone may hold names that the rule has no say in
		}
		f.stopAsking()
		f.walkFrom(f.resolver.Iterator.Descend(f.epoch, f.Second(), until, reply.Referral))
	case f.kind == forRenewal:
		return iterate.ErrNoReferral
	default:
		for i := range reply.Chain {
			reply.Chain[i].Server = server.Addr
		}
		f.answer = iterate.Answer{Chain: reply.Chain, Rank: cache.Authoritative, Zone: wire.Root, Until: iterate.Forever}
		f.gotAnswer()
	}
	return nil
}

// groupZone returns the zone whose limits a query to the group counts against. A
// forwarder for all names stands for many zones, of which one may be slow.
func (f *fetch) groupZone() wire.Name {
	if f.up.Zone == wire.Root {
		return f.Name.ICANNDomain()
	}
	return f.up.Zone
}

// admitToGroup also holds to the rate of a listed zone that the name is in, as no cut is known behind a group.
func (f *fetch) admitToGroup() error {
	limits := f.resolver.Inflight.Limits
	req := zonelimit.Request{Zone: f.groupZone(), Path: zonelimit.Forwarded, Sends: true}
	switch listed, _, ok := wire.LongestMatch(limits.Policy().Zones, f.Name); {
	case ok && listed.Within(req.Zone):
		req.Zone = listed
	case ok && listed.Within(f.up.Zone):
		ticket, err := limits.Admit(zonelimit.Request{Zone: listed, Path: req.Path, Sends: true, Refresh: f.refreshes}, f.now)
		if ticket.Release(); err != nil {
			return err
		}
	}
	return f.admit(req)
}

// stopAsking cancels all that the fetch waits for, except other flights.
func (f *fetch) stopAsking() {
	if f.exchange != nil {
		f.exchange.Cancel()
	}
	if f.race != nil {
		f.race.Stop(f.now)
		f.race = nil
	}
	if f.background != nil {
		f.background.cancel()
	}
	f.ticket.Release()
}
