// Package session holds what the transports share: the Handler and its recovery
// from panics, the state of a client's connection, and the limits on connections.
package session

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

// A Service is what a group of listeners shares: a handler, the limits on
// connections, and the goroutines to wait for at the end.
type Service struct {
	Gate    *admit.Gate
	Log     *slog.Logger
	Handler SafeHandler
	Conns   ConnLimiter
	Clients atomic.Pointer[ClientSettings]

	ProxyDrops ProxyDrops
	RequestLog logging.Throttle // for requests that name their client wrongly

	lifecycle sync.Mutex // orders Start and Stop
	Done      chan struct{}
	Workers   sync.WaitGroup
}

// NewService returns a Service whose limits must be set before it starts. log may be nil.
func NewService(gate *admit.Gate, log *slog.Logger) *Service {
	s := &Service{Gate: gate, Log: cmp.Or(log, slog.Default()), Done: make(chan struct{})}
	s.Handler.Panics.Log = s.Log
	s.Clients.Store(&ClientSettings{})
	return s
}

// Start calls begin, unless the service has started or stopped.
func (s *Service) Start(handler Handler, begin func()) {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if !s.Stopped() && s.Handler.inner == nil {
		s.Handler.inner = handler
		begin()
	}
}

// Stop closes the connections and sockets, and waits for the workers.
func (s *Service) Stop(sockets []io.Closer) error {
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

// Stopped reports whether Stop was called.
func (s *Service) Stopped() bool {
	select {
	case <-s.Done:
		return true
	default:
		return false
	}
}

// Timeout is how long a connection may be idle, or a client slow.
func (s *Service) Timeout() time.Duration { return s.Conns.limits.Load().timeout }
