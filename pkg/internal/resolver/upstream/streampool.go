package upstream

import (
	"context"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

const maxStreams = 1024

// A streamPool holds the connections. One lock guards them all, and
// is never held across a system call.
type streamPool struct {
	ctx    context.Context
	limit  int
	panics *logging.PanicCounter

	mu     sync.Mutex
	all    map[*stream]struct{}
	shared map[Server]*stream // where a server's next query goes
}

// send queues a call on the server's shared connection, or on one of its own.
func (p *streamPool) send(to dialTarget, c *call, alone bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.shared[to.Server]
	if s == nil || alone || len(s.calls) >= maxPipelined {
		if len(p.all) >= p.limit && !p.endLongestIdle() {
			return errBusy
		}
		s = startStream(p, to)
		p.all[s] = struct{}{}
		if !alone {
			p.shared[to.Server] = s
		}
	}
	s.add(c)
	return nil
}

func (p *streamPool) endLongestIdle() bool {
	var victim *stream
	since := time.Now()
	for s := range p.all {
		if len(s.calls) == 0 && !s.idleSince.After(since) {
			victim, since = s, s.idleSince
		}
	}
	if victim != nil {
		victim.end(errClosed)
	}
	return victim != nil
}
