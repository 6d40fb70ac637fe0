package upstream

import (
	"context"
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A multiplexer is a connection that pairs replies with queries by itself, as
// HTTP/2 and QUIC do.
type multiplexer interface {
	roundTrip(ctx context.Context, query []byte) (reply []byte, err error)
	// wait returns why the connection ended, and ends it when ctx does.
	wait(ctx context.Context) error
}

// A queryError is a server's failure over one query, which leaves the connection sound.
type queryError struct{ error }

func (s *stream) runMultiplexed(ctx context.Context) (err error) {
	dial := dialHTTPS
	if s.QUIC {
		dial = dialQUIC
	}
	if s.mux, err = dial(ctx, s.dialTarget); err != nil {
		return err
	}
	s.locked(func() { s.connected = true })
	close(s.ready)
	return s.mux.wait(ctx)
}

func (s *stream) roundTrip(ctx context.Context, c *call) (_ []byte, err error) {
	defer s.pool.panics.Catch(&err)
	return s.mux.roundTrip(ctx, c.query.packet)
}

// runCall makes one call, until that is withdrawn or the stream ends.
func (s *stream) runCall(ctx context.Context, c *call) {
	select {
	case <-s.ready:
	case <-ctx.Done():
		return
	}
	packet, err := s.roundTrip(ctx, c)
	if ctx.Err() != nil {
		return
	}
	if _, refused := errors.AsType[queryError](err); err != nil && !refused {
		var shared bool
		s.locked(func() {
			s.unshare() // but not ended: a server that is going away may still answer the others
			shared = s.totalCalls > 1
		})
		s.finish(c, nil, connectionCause(err), shared)
		return
	}
	var reply *wire.Message
	if err == nil {
		reply, err = s.decode(c, packet)
	}
	s.locked(func() { s.lastRead = time.Now() })
	s.finish(c, reply, err, false)
}
