package route

import (
	"errors"
	"math"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const maxAliases = 16

// A chainState is one request on its way along a chain.
type chainState struct {
	*Router
	Request
	publicAlias bool // the chain has passed a public CNAME, under rebind_protection
	task        *resolve.Task
	until       wire.Time // when the choice of routes may no longer hold
	policy      policy
}

// Chain appends to chain, which is empty, the steps that answer a request. Each
// is routed anew. It has steps or an error, and both only with ErrTCPOnly.
//
// After async.ErrPending it is called again, and starts over. That costs
// little, as the task keeps what it has fetched.
func (r *Router) Chain(chain []wire.AnswerStep, task *resolve.Task, req Request) ([]wire.AnswerStep, error) {
	c := chainState{Router: r, Request: req, task: task, until: math.MaxInt64}
	chain, err := c.follow(chain)
	if task.AwaitsRefresh() {
		return nil, async.ErrPending
	}
	return chain, err
}

func (c *chainState) follow(chain []wire.AnswerStep) ([]wire.AnswerStep, error) {
	seen := make([]wire.Name, 0, maxAliases+1)
	for q := c.Question; ; {
		step, err := c.step64(q, len(chain) == 0)
		if errors.Is(err, ErrNotLocal) && len(chain) > 0 {
			return chain, nil // as any authority would, we leave the rest to the client
		} else if err != nil {
			return nil, err
		}
		step.Expires = min(step.Expires, c.until)
		c.restoreNXDomain(q.Name, &step)
		chain = append(chain, step)
		target, isAlias := step.Alias(q.Type)
		if !isAlias && c.policy.tcpOnly {
			return chain, ErrTCPOnly
		} else if !isAlias {
			return chain, nil
		}
		if seen = append(seen, q.Name); slices.Contains(seen, target) {
			return nil, wire.Errorf(wire.EDEOther, "loop of CNAME links at %s", target)
		} else if len(seen) > maxAliases {
			return nil, wire.Errorf(wire.EDEOther, "limit of %d CNAME links reached at %s", maxAliases, target)
		}
		q.Name = target
	}
}

func (c *chainState) capExpiry(until wire.Time) { c.until = min(c.until, until) }

// search answers a short name with a CNAME to the first completion that exists.
// A failure ends the search: the next suffix might give another host.
func (c *chainState) search(q wire.Question, now wire.Time) (wire.AnswerStep, bool, error) {
	if q.Type == wire.TypeDS || q.Type == wire.TypeDNSKEY {
		return wire.AnswerStep{}, false, nil // a validator is asking about a top-level domain
	}
	const maxTTL = 60
	before := c.policy
	for _, candidate := range c.Search.Candidates(q.Name) {
		step, err := c.step(wire.NewQuestion(candidate, q.Type), false)
		if c.policy = before; err != nil { // the chain will judge the candidate that it gets
			return step, false, err
		}
		if c.capExpiry(step.Expires); exists(candidate, &step) {
			ttl := min(max(c.until-now, 0), maxTTL)
			alias := wire.NewRRset(q.Name, wire.TypeCNAME, uint32(ttl), []byte(candidate))
			return c.markLocal(q, wire.AnswerStep{Answer: []wire.RRset{alias}, StoredAt: now, Expires: now + ttl}, "search list"), true, nil
		}
	}
	return wire.AnswerStep{}, false, nil
}

// refuseBogus returns the error that takes the place of a bogus step, unless it may be served.
func (c *chainState) refuseBogus(q wire.Question, step *wire.AnswerStep) error {
	_, _, forClock := wire.LongestMatch(c.TimeServers, c.Name)
	outOfDate := step.Cause.Code == wire.EDESignatureExpired || step.Cause.Code == wire.EDESignatureNotYetValid
	switch {
	case c.task.CheckingDisabled:
	case !c.RejectBogus:
		c.Logger.Warn("serving bogus data, as dnssec_reject_bogus is off", "question", q.String(), "cause", step.Cause.Text)
	case forClock && outOfDate:
		c.Logger.Warn("serving a time server's name unvalidated; is the clock wrong?", "question", q.String(), "cause", step.Cause.Text)
	default:
		return bogusError{step.Cause}
	}
	return nil
}

// ErrBogus matches the failure of a request whose data failed validation.
var ErrBogus = errors.New("bogus")

type bogusError struct{ cause *wire.Error }

func (e bogusError) Error() string   { return e.cause.Text }
func (e bogusError) Unwrap() []error { return []error{e.cause, ErrBogus} }

// exists reports whether step has data for name, or denies only one type of it.
func exists(name wire.Name, step *wire.AnswerStep) bool {
	return step.Rcode == wire.NoError && !dnssec.IsCompactDenial(name, step)
}

// restoreNXDomain turns a compact denial into NXDOMAIN (RFC 9824 §5), but not
// for a client that gets the proof, which validates only as NODATA.
func (c *chainState) restoreNXDomain(name wire.Name, step *wire.AnswerStep) {
	if c.DNSSECOK || !dnssec.IsCompactDenial(name, step) {
		return
	}
	step.Rcode = wire.NXDomain
	if step.Cause != nil && step.Cause.Code == wire.EDEStaleAnswer {
		step.Cause = &wire.Error{Code: wire.EDEStaleNXDomain, Text: step.Cause.Text}
	}
}
