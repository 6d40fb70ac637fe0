package listen

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
)

// A service is what a Server and an Encrypted have in common: a handler,
// connections within limits, and a life that ends.
type service struct {
	gate  *admit.Gate
	log   *slog.Logger
	guard guard
	conns connSet

	life    sync.Mutex // orders start and stop
	closed  chan struct{}
	workers sync.WaitGroup
}

func newService(gate *admit.Gate, log *slog.Logger) *service {
	s := &service{gate: gate, log: cmp.Or(log, slog.Default()), closed: make(chan struct{})}
	s.guard.panics.Log = s.log
	return s
}

// start calls begin, unless the service has started or stopped.
func (s *service) start(handler Handler, begin func()) {
	s.life.Lock()
	defer s.life.Unlock()
	if !s.isClosed() && s.guard.handler == nil {
		s.guard.handler = handler
		begin()
	}
}

// stop closes the connections and sockets, and waits for the workers.
func (s *service) stop(sockets []io.Closer) error {
	s.life.Lock()
	defer s.life.Unlock()
	if s.isClosed() {
		return nil
	}
	close(s.closed)
	s.conns.close()
	var errs []error
	for _, socket := range sockets {
		errs = append(errs, socket.Close())
	}
	s.workers.Wait()
	return errors.Join(errs...)
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func (s *service) isClosed() bool {
	select {
	case <-s.closed:
		return true
	default:
		return false
	}
}

func (s *service) timeout() time.Duration { return s.conns.limits.Load().timeout }
