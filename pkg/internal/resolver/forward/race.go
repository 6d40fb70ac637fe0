package forward

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The next server is asked a little after a reply is overdue, so that the timeout
// is counted before a quicker reply ends the wait.
const overdueSlack = 50 * time.Millisecond

// A Race puts one question to a group's servers. A server that fails makes way for the
// next at once. One that is slow does so when its reply is overdue, but may
// still win. The caller fills in the first fields, and ends it with Stop.
type Race struct {
	Group    *Group
	Question wire.Question
	Subnet   wire.Subnet
	Deadline time.Time
	Trace    *trace.Trace
	Waker    async.Waker

	// Sends counts the queries that have gone out, as far as their attempts have ended.
	Sends int

	lookupWait       time.Duration
	started          bool
	waiting, running []attempt
	nextAt           time.Time // when to start one that waits
	alarm            async.Alarm

	err     error
	errRank errorRank
}

// An attempt is one exchange with one target.
type attempt struct {
	*target
	retries, sends int // before this one
	exchange       *upstream.Exchange
	started        time.Time
}

// An errorRank ranks failures by how much they tell the client.
type errorRank int

const (
	noReply errorRank = iota + 1
	badCode
	explained // by the server's own Extended DNS Error
	rejected
)

// Next returns the next NOERROR, NXDOMAIN or YXDOMAIN reply and its server, or
// async.ErrPending. If there will be none, the error is the one that says most.
func (r *Race) Next(now time.Time) (*wire.Message, upstream.Server, error) {
	if !r.started {
		if err := r.start(now); err != nil {
			return nil, upstream.Server{}, err
		}
	}
	for {
		ended := slices.IndexFunc(r.running, func(a attempt) bool { return a.exchange.Result() != nil })
		switch {
		case ended >= 0:
			a := r.running[ended]
			r.running, r.nextAt = slices.Delete(r.running, ended, ended+1), now
			if r.handleResult(a, now) {
				return a.exchange.Result().Reply, a.Server, nil
			}
		case len(r.waiting) > 0 && now.Before(r.Deadline) && !r.alarm.Before(now, r.nextAt, r.Waker):
			r.startNext(now)
		case len(r.running) > 0:
			return nil, upstream.Server{}, async.ErrPending
		default:
			return nil, upstream.Server{}, r.err
		}
	}
}

// Reject says why the last reply, which came from server, is of no use. Next wraps it.
func (r *Race) Reject(server netip.AddrPort, err error) {
	r.fail(rejected, fmt.Errorf("server %s: %w", server, err))
}

// Stop ends the attempts that are under way.
func (r *Race) Stop(now time.Time) {
	r.alarm.Stop()
	for _, a := range r.running {
		a.exchange.Cancel()
		r.updateStats(a, now)
	}
	r.waiting, r.running = nil, nil
}

// Ask returns the first reply to q, for a goroutine that can wait.
func (g *Group) Ask(ctx context.Context, q wire.Question, deadline time.Time) (reply *wire.Message, server upstream.Server, err error) {
	signal := async.NewSignal()
	r := Race{Group: g, Question: q, Deadline: deadline, Waker: signal}
	defer func() { r.Stop(time.Now()) }()
	err = signal.Await(ctx, func() error {
		reply, server, err = r.Next(time.Now())
		return err
	})
	return reply, server, err
}

func (r *Race) start(now time.Time) error {
	targets, wait, err := r.Group.targets(now)
	if wait && now.Before(r.Deadline) {
		r.lookupWait = min(2*r.lookupWait+time.Millisecond, maxLookupWait)
		r.alarm.Before(now, now.Add(r.lookupWait), r.Waker)
		return async.ErrPending
	} else if err != nil {
		return err
	}
	order, atOnce := r.Group.arrange(targets)
	both := make([]attempt, 2*len(order))
	r.started, r.waiting, r.running = true, both[:len(order):len(order)], both[len(order):len(order)]
	for i, t := range order {
		r.waiting[i].target = t
	}
	for range atOnce {
		r.startNext(now)
	}
	return nil
}

// startNext starts an attempt, and schedules the next early enough for every
// server to get a share of the time that is left.
func (r *Race) startNext(now time.Time) {
	a, g := r.waiting[0], r.Group
	request := upstream.Request{Question: r.Question, Flags: g.flags, Subnet: r.Subnet, Timeout: g.opts.Timeout, FullTimeout: true, MaxSends: r.sendsLeft(a)}
	if a.retries < g.opts.Retries {
		request.MaxSends = min(max(request.MaxSends-1, 1), upstream.MaxSends) // one is kept for the retry
	}
	a.exchange = &upstream.Exchange{Server: a.Server, Request: request, Deadline: r.Deadline, Trace: r.Trace, Waker: r.Waker}
	a.started = now
	r.waiting, r.running = r.waiting[1:], append(r.running, a)
	a.queries.Add(1)
	g.client.Start(a.exchange, now)
	if len(r.waiting) > 0 {
		r.nextAt = now.Add(min(g.client.Overdue(a.Server, request)+overdueSlack, r.Deadline.Sub(now)/time.Duration(len(r.waiting)+1)))
	}
}

// sendsLeft goes past the usual limit only for an operator who has asked for more retries.
func (r *Race) sendsLeft(a attempt) int {
	return max(upstream.MaxSends, r.Group.opts.Retries+1) - a.sends
}

// failurePenalty is the response time of a failure, so that refusing quickly wins no race.
const failurePenalty = time.Second

// updateStats counts and measures an attempt that has ended.
func (r *Race) updateStats(a attempt, now time.Time) {
	result, took := a.exchange.Result(), now.Sub(a.started)
	r.Sends += result.Sends
	switch {
	case result.Err == nil && result.Reply.Rcode.Conclusive():
		a.measure(took)
	case errors.Is(result.Err, context.Canceled), errors.Is(result.Err, context.DeadlineExceeded):
		a.measureAtLeast(took)
	default:
		a.failures.Add(1)
		a.measureAtLeast(max(took, failurePenalty))
	}
}

// handleResult reports whether an attempt has brought an answer. Only a server that gave no reply is tried again.
func (r *Race) handleResult(a attempt, now time.Time) bool {
	r.updateStats(a, now)
	switch result := a.exchange.Result(); {
	case result.Err != nil:
		r.fail(noReply, fmt.Errorf("server %w", result.Err))
		if again := (attempt{target: a.target, retries: a.retries + 1, sends: a.sends + result.Sends}); a.retries < r.Group.opts.Retries && r.sendsLeft(again) > 0 {
			r.waiting = append(r.waiting, again)
		}
	case result.Reply.Rcode.Conclusive():
		return true
	case result.Reply.Cause != nil:
		cause := result.Reply.Cause
		r.fail(explained, wire.Errorf(cause.Code, "server %s answered %s: %s %q", a.Addr, result.Reply.Rcode, cause.Code, cause.Text))
	default:
		r.fail(badCode, wire.Errorf(wire.EDENoReachableAuthority, "server %s answered %s", a.Addr, result.Reply.Rcode))
	}
	return false
}

func (r *Race) fail(rank errorRank, err error) {
	if rank > r.errRank {
		r.errRank, r.err = rank, err
	}
}
