package frontend

import (
	"errors"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A workspace is the memory that one run of a job needs, and no waiting job holds.
type workspace struct {
	chain  []wire.AnswerStep
	packer wire.Packer
	key    wire.Key
	reply  []byte
	event  querylog.Event
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// pack routes a request and packs the steps, both into space. It has an answer
// or an error, and both only with route.ErrTCPOnly.
func (f *Frontend) pack(s *Settings, router *route.Router, task *resolve.Task, req route.Request, space *workspace) (answer *wire.Answer, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			answer, err = nil, f.Panics.Report(cause, "question", req.String())
		}
	}()
	chain, err := router.Chain(space.chain[:0], task, req)
	if len(chain) == 0 {
		if errors.Is(err, route.ErrBogus) {
			f.counters.bogus.Add(1)
		}
		return nil, err
	}
	space.chain = chain
	answer = space.packer.Pack(req.Name, chain, wire.PackOptions{Now: task.Second(), DO: req.DNSSECOK, HideTTL: s.HideTTL})
	if task.Scoped() {
		answer.Expires = answer.StoredAt // which keeps it from the packed answers, and so from the kernel
	} else if s.Prefetch {
		answer.Refresh = refreshAt(chain, answer, task.Mode)
	}
	if cause := answer.Cause(); cause != nil && cause.Code.IsStale() {
		f.counters.stale.Add(1)
	}
	if weakest(chain) == wire.Bogus {
		f.counters.bogus.Add(1)
	}
	return answer, err
}

func weakest(chain []wire.AnswerStep) wire.Status {
	status := wire.Secure
	for i := range chain {
		if chain[i].Status == wire.Bogus {
			return wire.Bogus
		}
		status = min(status, chain[i].Status)
	}
	return status
}

// refreshAt returns when the first step of the chain is due, or 0 for never.
func refreshAt(chain []wire.AnswerStep, answer *wire.Answer, mode resolve.Mode) wire.Time {
	at := answer.Expires
	for i := range chain {
		if due := chain[i].RefreshAt(); due != 0 && chain[i].Status != wire.Bogus {
			at = min(at, due)
		}
	}
	if at == answer.Expires || at <= answer.StoredAt && mode == resolve.Prefetch {
		return 0 // a prefetch that gained nothing must not call for the next
	}
	return at
}
