package session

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
	Gate    *admit.Gate
	Log     *slog.Logger
	Handler guard
	Conns   connSet

	lifecycle sync.Mutex // orders start and stop
	Done      chan struct{}
	Workers   sync.WaitGroup
}

func newService(gate *admit.Gate, log *slog.Logger) *service {
	s := &service{Gate: gate, Log: cmp.Or(log, slog.Default()), Done: make(chan struct{})}
	s.Handler.Panics.Log = s.Log
	return s
}

// Start calls begin, unless the service has started or stopped.
func (s *service) Start(handler Handler, begin func()) {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if !s.Stopped() && s.Handler.inner == nil {
		s.Handler.inner = handler
		begin()
	}
}

// Stop closes the connections and sockets, and waits for the workers.
func (s *service) Stop(sockets []io.Closer) error {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if s.Stopped() {
		return nil
	}
	close(s.Done)
	s.Conns.close()
	var errs []error
	for _, socket := range sockets {
		errs = append(errs, socket.Close())
	}
	s.Workers.Wait()
	return errors.Join(errs...)
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func (s *service) Stopped() bool {
	select {
	case <-s.Done:
		return true
	default:
		return false
	}
}

func (s *service) Timeout() time.Duration { return s.Conns.limits.Load().timeout }
