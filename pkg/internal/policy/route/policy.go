package route

import (
	"errors"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var (
	// ErrDrop is the failure of a request that is to get no reply.
	ErrDrop error = wire.Errorf(wire.EDEBlocked, "a response policy zone drops the query")
	// ErrTCPOnly comes with a whole chain, which must not be sent over UDP, nor
	// be cached where UDP is answered from.
	ErrTCPOnly = errors.New("a response policy zone allows the query over TCP only")
)

// A policy is what the rules have decided for the rest of a chain.
type policy struct {
	// final is set by a rule that passes or rewrites a name. No other applies
	// after it, or the target of a rewrite could be rewritten again.
	final   bool
	tcpOnly bool
}

// filter answers q as the block lists and zones say, and else by the later routes.
func (c *chainState) filter(q wire.Question, now wire.Time, maySearch bool) (step wire.AnswerStep, err error) {
	verdict := c.Blocking.ForName(q)
	resolved := verdict.Provisional
	if resolved {
		if step, err = c.routeExternal(q, now, maySearch); async.Pending(err) {
			return step, err
		}
		if set := wire.FindType(step.Answer, q.Type); err == nil && set != nil {
			verdict = c.Blocking.ForAddresses(verdict, set.Addrs())
		}
	}
	if t := c.task.Trace(); t != nil && verdict.Matched() {
		t.Notef(trace.Route, "%s: %s", q, verdict)
	}
	c.policy = policy{final: verdict.Action != block.None, tcpOnly: verdict.Action == block.TCPOnly}
	switch verdict.Action {
	case block.None, block.Pass, block.TCPOnly:
		if resolved {
			return step, err
		}
		return c.routeExternal(q, now, maySearch)
	case block.Drop:
		return wire.AnswerStep{}, ErrDrop
	}
	blocked := verdict.Step(q, now)
	if resolved {
		blocked.Expires = min(blocked.Expires, max(step.Expires, now)) // other addresses may get another verdict
	}
	return blocked, nil
}
