package upstream

import (
	"context"
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// After this many unanswered datagrams the query goes over TCP as well. That
	// reaches a server whose path drops EDNS or fragments, and unlike a retry
	// without EDNS it gives whoever can cause a timeout no way to strip signatures.
	silenceBeforeTCP = 2
	// A flood of strays must not keep a reader from its timer.
	maxStraysInARow = 64
)

// A datagramWait is the state of one query over UDP.
type datagramWait struct {
	socket *socket
	query  query
	sends  int
	first  time.Time
	last   time.Time

	tcp     chan outcome // nil unless the query is also under way over TCP
	stopTCP context.CancelFunc
}

type outcome struct {
	reply *wire.Message
	err   error
}

func (x *exchange) overUDP(ctx context.Context) (*wire.Message, error) {
	s, err := x.client.sockets.get(ctx, x.source, x.deadline)
	if err == nil {
		defer x.client.sockets.put(s)
		err = s.connect(x.server.Addr)
	}
	if err != nil {
		x.client.noteRoute(x.server.Addr, err)
		x.record("UDP", time.Now(), nil, err)
		return nil, err
	}
	w := datagramWait{socket: s, query: x.appendQuery(s.query[:0])}
	reply, err := x.converse(ctx, &w)
	if w.tcp != nil {
		w.stopTCP()
		<-w.tcp
	}
	return reply, err
}

// converse sends the query, again and again if the request is patient.
func (x *exchange) converse(ctx context.Context, w *datagramWait) (*wire.Message, error) {
	for interval := x.plan.overdue(x.Request, false); ; interval *= 2 {
		if w.stopTCP == nil && x.plan.silence+w.sends >= silenceBeforeTCP {
			w.tcp, w.stopTCP = x.startOverTCP(ctx)
		}
		reply, err := x.sendAndWait(ctx, w, x.wait(interval))
		if errors.Is(err, errOvertaken) {
			x.record("UDP", w.last, nil, err)
			return reply, nil
		}
		x.record("UDP", w.last, reply, err)
		x.judge(w, reply, err)
		if !errors.Is(err, errNoReply) || !x.Patient || !time.Now().Before(x.deadline) {
			return reply, err
		}
	}
}

// startOverTCP works on a copy of the exchange, so that the original can stay on the stack.
func (x *exchange) startOverTCP(ctx context.Context) (chan outcome, context.CancelFunc) {
	ctx, stop := context.WithCancel(ctx)
	done, own := make(chan outcome, 1), *x
	go func() {
		var result outcome
		defer func() { done <- result }()
		defer own.client.opts.Panics.Catch(&result.err)
		result.reply, result.err = own.overStream(ctx)
	}()
	return done, stop
}

// sendAndWait sends one datagram. A reply that came over TCP is returned with errOvertaken.
func (x *exchange) sendAndWait(ctx context.Context, w *datagramWait, patience time.Duration) (*wire.Message, error) {
	if w.last = time.Now(); w.sends == 0 {
		w.first = w.last
	}
	w.sends++
	if err := w.socket.send(w.query.packet); err != nil {
		return nil, err
	}
	w.socket.timer.Reset(patience)
	for overdue := false; !overdue; {
		select {
		case <-w.socket.ready:
		case <-w.socket.timer.C:
			overdue = true // but on a busy host the reply may be there all the same
		case tcp := <-w.tcp:
			if w.tcp = nil; tcp.err == nil {
				return tcp.reply, errOvertaken
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if reply, err := x.read(w); !errors.Is(err, errWouldBlock) {
			return reply, err
		}
		if x.client.life.Err() != nil {
			return nil, errClosed
		}
	}
	return nil, errNoReply
}

// read looks for the reply among the datagrams that have arrived.
func (x *exchange) read(w *datagramWait) (*wire.Message, error) {
	buffers := &x.client.sockets.buffers
	buf, _ := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	for range maxStraysInARow {
		n, err := w.socket.receive(*buf)
		if err != nil {
			return nil, err
		}
		if reply, err := w.query.decode((*buf)[:min(n, len(*buf))], n > len(*buf)); !errors.Is(err, errStray) {
			return reply, err
		}
	}
	w.socket.wake()
	return nil, errWouldBlock
}

// judge learns from the fate of a datagram.
func (x *exchange) judge(w *datagramWait, reply *wire.Message, err error) {
	switch {
	case err == nil || needsTCP(err):
		x.note(func(r *record, now time.Time) {
			r.replied(now, reply)
			r.measured(now.Sub(w.first), w.sends == 1)
			r.silence = 0
		})
	case errors.Is(err, errNoReply):
		x.note(func(r *record, now time.Time) { r.missed(now, w.last, x.Request) })
	default:
		x.blame(err)
	}
}

func needsTCP(err error) bool { return isAny(err, errTruncated, errOversized, errMalformed) }
