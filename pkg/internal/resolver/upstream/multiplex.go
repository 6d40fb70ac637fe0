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

// A refusal is a server's failure over one query, which leaves the connection sound.
type refusal struct{ error }

func (s *stream) runMultiplexed(ctx context.Context) (err error) {
	dial := dialHTTPS
	if s.QUIC {
		dial = dialQUIC
	}
	if s.mux, err = dial(ctx, s.route); err != nil {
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

// carry makes one call, until that is withdrawn or the stream ends.
func (s *stream) carry(ctx context.Context, c *call) {
	select {
	case <-s.ready:
	case <-ctx.Done():
		return
	}
	packet, err := s.roundTrip(ctx, c)
	if ctx.Err() != nil {
		return
	}
	if _, refused := errors.AsType[refusal](err); err != nil && !refused {
		var shared bool
		s.locked(func() {
			s.unshare() // but not ended: a server that is going away may still answer the others
			shared = s.carried > 1
		})
		s.finish(c, outcome{nil, connectionCause(err)}, shared)
		return
	}
	var reply *wire.Message
	if err == nil {
		reply, err = s.decode(c, packet)
	}
	s.locked(func() { s.lastRead = time.Now() })
	s.finish(c, outcome{reply, err}, false)
}
