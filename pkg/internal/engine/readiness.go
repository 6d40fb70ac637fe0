package engine

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
)

const (
	probeValidity = 10 * time.Second       // of an answer, and of a failure
	probeInterval = 3 * time.Second        // the least time between the starts of two probes
	recoveryWait  = 300 * time.Millisecond // for a probe, if the one before it has failed
)

// reachability is what the probes of the servers for "." have shown.
type reachability struct {
	mu               sync.Mutex
	prober           *routes.RootProber
	done             chan struct{} // of the last probe
	started          time.Time
	answered, failed time.Time
	failure          error
}

// CheckUpstream fails if no root server, or no forwarder for ".", has answered a
// probe for 10 s. Only its calls cause probes, and it waits for one if it knows nothing recent.
func (e *Engine) CheckUpstream(ctx context.Context) error {
	r := &e.reach
	done, wait := r.refresh(e)
	select {
	case <-done:
	case <-time.After(wait):
	case <-ctx.Done():
		return ctx.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case time.Since(r.answered) < probeValidity:
		return nil
	case r.failure == nil:
		return fmt.Errorf("no upstream server has answered for %v", probeValidity)
	}
	return fmt.Errorf("no upstream server has answered for %v: %w", probeValidity, r.failure)
}

// refresh starts a probe if one is due, and says how long it is worth waiting for.
func (r *reachability) refresh(e *Engine) (done <-chan struct{}, wait time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	prober := e.Routes.RootProber(r.prober)
	if !prober.SameServers(r.prober) {
		r.started, r.answered, r.failed, r.failure = time.Time{}, time.Time{}, time.Time{}, nil
	}
	if r.prober = prober; time.Since(r.started) >= probeInterval {
		r.started, r.done = time.Now(), make(chan struct{})
		go r.probe(e.ctx, prober, r.done)
	}
	switch {
	case time.Since(r.answered) < probeValidity-recoveryWait:
		return r.done, 0
	case time.Since(r.failed) < probeValidity:
		return r.done, recoveryWait
	}
	return r.done, probeInterval
}

func (r *reachability) probe(ctx context.Context, prober *routes.RootProber, done chan struct{}) {
	defer close(done)
	err := prober.Probe(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !prober.SameServers(r.prober):
	case err == nil:
		r.answered = time.Now()
	default:
		r.failed, r.failure = time.Now(), err
	}
}
