package forward

import (
	"context"
	"fmt"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The next server is asked a little after a reply is overdue, so that the miss
// is on record before a quicker reply ends the wait.
const overdueSlack = 50 * time.Millisecond

// Ask returns the first reply that answers q and that accept lets pass, and its server.
//
// A server that fails makes way for the next at once. One that is slow does so
// when its reply is overdue, but may still win. accept sees each NOERROR,
// NXDOMAIN and YXDOMAIN reply, one at a time, on the caller's goroutine. If no
// reply passes, the error is the one that says most; accept's is wrapped.
func (g *Group) Ask(ctx context.Context, q wire.Question, accept func(*wire.Message) error) (*wire.Message, upstream.Server, error) {
	targets, err := g.targets(ctx)
	if err != nil {
		return nil, upstream.Server{}, err
	}
	order, atOnce := g.arrange(targets)
	r := race{
		Group: g, accept: accept, done: make(chan attempt, len(order)),
		request: upstream.Request{Question: q, Flags: g.flags, Timeout: g.opts.Timeout, Patient: true},
	}
	for _, t := range order {
		r.waiting = append(r.waiting, attempt{target: t})
	}
	won, err := r.run(ctx, atOnce)
	if err != nil {
		return nil, upstream.Server{}, err
	}
	return won.reply, won.Server, nil
}

// An attempt is one exchange with one target.
type attempt struct {
	*target
	retries int // before this one
	reply   *wire.Message
	err     error
}

// A race is the asking of one question.
type race struct {
	*Group
	request upstream.Request
	accept  func(*wire.Message) error

	waiting []attempt
	running int
	done    chan attempt // has room for an attempt at each target

	err    error
	weight weight
}

// A weight ranks failures by how much they tell the client.
type weight int

const (
	noReply weight = iota + 1
	badCode
	explained // by the server's own Extended DNS Error
	rejected  // by accept
)

func (r *race) run(ctx context.Context, atOnce int) (attempt, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		for ; r.running > 0; r.running-- {
			<-r.done
		}
	}()
	var overdue <-chan time.Time
	for range atOnce {
		overdue = r.startNext(ctx)
	}
	for r.running > 0 {
		select {
		case a := <-r.done:
			if r.running--; r.judge(a) {
				return a, nil
			}
		case <-overdue:
		}
		if overdue = nil; len(r.waiting) > 0 && ctx.Err() == nil {
			overdue = r.startNext(ctx)
		}
	}
	return attempt{}, r.err
}

// startNext returns when to start the one after, which is early enough for
// every server to get a share of the time that is left.
func (r *race) startNext(ctx context.Context) <-chan time.Time {
	a, client, request, done := r.waiting[0], r.client, r.request, r.done
	r.waiting = r.waiting[1:]
	r.running++
	go func() { done <- a.make(ctx, client, request) }()
	if len(r.waiting) == 0 {
		return nil
	}
	wait := client.Overdue(a.Server, request) + overdueSlack
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/time.Duration(len(r.waiting)+1))
	}
	return time.After(wait)
}

// failurePenalty is the response time of a failure, so that refusing quickly wins no race.
const failurePenalty = time.Second

func (a attempt) make(ctx context.Context, client *upstream.Client, request upstream.Request) attempt {
	a.queries.Add(1)
	start := time.Now()
	a.reply, a.err = client.Exchange(ctx, a.Server, request)
	switch took := time.Since(start); {
	case a.err == nil && answers(a.reply):
		a.measure(took)
	case a.err != nil && ctx.Err() != nil:
		a.measureAtLeast(took)
	default:
		a.failures.Add(1)
		a.measureAtLeast(max(took, failurePenalty))
	}
	return a
}

func answers(reply *wire.Message) bool {
	return reply.Rcode == wire.NoError || reply.Rcode == wire.NXDomain || reply.Rcode == wire.YXDomain
}

// judge reports whether an attempt won. Only a server that gave no reply is tried again.
func (r *race) judge(a attempt) bool {
	switch {
	case a.err != nil:
		r.fail(noReply, fmt.Errorf("server %w", a.err))
		if a.retries < r.opts.Retries {
			r.waiting = append(r.waiting, attempt{target: a.target, retries: a.retries + 1})
		}
	case answers(a.reply):
		err := r.accept(a.reply)
		if err == nil {
			return true
		}
		r.fail(rejected, fmt.Errorf("server %s: %w", a.Addr, err))
	case a.reply.Cause != nil:
		cause := a.reply.Cause
		r.fail(explained, wire.Errorf(cause.Code, "server %s answered %s: %s %q", a.Addr, a.reply.Rcode, cause.Code, cause.Text))
	default:
		r.fail(badCode, wire.Errorf(wire.EDENoReachableAuthority, "server %s answered %s", a.Addr, a.reply.Rcode))
	}
	return false
}

func (r *race) fail(w weight, err error) {
	if w > r.weight {
		r.weight, r.err = w, err
	}
}
