package upstream

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A query goes to the shared connection, then to its successor, and last to one
// of its own, for the sake of servers that take one query a connection.
const maxCalls = 3

// A call is a query on one connection.
type call struct {
	query  query
	stream *stream
	slot   uint16             // among the stream's calls; over TCP and TLS, the query's ID
	cancel context.CancelFunc // only on a multiplexer
	sent   time.Time
	reused bool // the connection had carried a query before
	wait   *streamWait

	// The stream sets these, and then has it reported.
	reply *wire.Message
	err   error
	lost  bool // a shared connection ended first, which servers may let happen at any time

	reported bool
}

// A streamWait is the state of one query over connections. The Exchange's lock guards it.
type streamWait struct {
	x     *Exchange
	calls []*call
	open  int // calls that have no outcome yet
	timer *time.Timer
	due   time.Time
}

func (x *Exchange) startStream() {
	w := &streamWait{x: x, due: x.clampDeadline(time.Now().Add(x.known.overdue(x.Request, true)))}
	x.stream = w
	w.timer = time.AfterFunc(time.Until(w.due), func() { w.handle(w.overdue) })
	if err := w.sendCall(); err != nil {
		x.streamEnded(nil, err)
	}
}

// stopStream withdraws the calls that are open, for the given reason.
func (x *Exchange) stopStream(why error) {
	if w := x.stream; w != nil {
		x.stream = nil
		w.timer.Stop()
		for _, c := range w.calls {
			if !c.reported {
				c.stream.withdraw(c)
				x.traceQuery(x.Server.streamName(), c.sent, nil, why)
			}
		}
	}
}

func (x *Exchange) streamEnded(reply *wire.Message, err error) {
	x.stopStream(cmp.Or(err, errSuperseded))
	switch {
	case err == nil:
		if x.socket != nil {
			x.traceQuery("UDP", x.socket.wait.last, nil, errSuperseded)
		}
		x.replied(reply)
	case x.socket != nil: // a datagram may yet come
	case x.unusable != nil:
		x.end(nil, fmt.Errorf("%w, and over TCP: %w", x.unusable, err))
	default:
		x.end(nil, err)
	}
}

// handle runs an event if the wait goes on. An error from the event ends the wait.
func (w *streamWait) handle(event func() error) {
	w.x.handle(func() {
		if w.x.stream != w {
			return
		}
		if err := event(); err != nil {
			w.x.streamEnded(nil, err)
		}
	})
}

// sendCall sends the query on one more connection.
func (w *streamWait) sendCall() error {
	x := w.x
	c := &call{query: x.appendQuery(nil), sent: time.Now(), wait: w}
	to := dialTarget{x.Server, x.client.sources[x.source], max(x.Timeout, x.client.opts.Timeout)}
	if err := x.client.streams.send(to, c, len(w.calls) == maxCalls-1); err != nil {
		x.traceQuery(x.Server.streamName(), c.sent, nil, err)
		return err
	}
	w.calls = append(w.calls, c)
	w.open++
	return nil
}

// report hands the call's outcome to its Exchange. No lock may be held.
func (c *call) report() { c.wait.handle(func() error { return c.wait.callEnded(c) }) }

func (w *streamWait) callEnded(c *call) error {
	x := w.x
	w.open, c.reported = w.open-1, true
	x.traceQuery(x.Server.streamName(), c.sent, c.reply, c.err)
	switch {
	case c.err == nil:
		x.state.update(func(r *serverStats, now time.Time) {
			r.replied(now, c.reply)
			if x.Server.TLS != nil && (c.reused || r.rtt.Smoothed == 0) { // the round trip of the others stands for UDP
				r.measured(now.Sub(c.sent), true)
			}
		})
		x.streamEnded(c.reply, nil)
	case w.open > 0:
		return nil
	case c.lost && len(w.calls) < maxCalls:
		return w.sendCall()
	case x.Server.TLS != nil:
		x.countFailure(c.err)
	}
	return c.err
}

// overdue retires a connection that has fallen silent, as a firewall may have forgotten it.
func (w *streamWait) overdue() error {
	x, last := w.x, w.calls[len(w.calls)-1]
	if w.due.Equal(x.Deadline) {
		return context.DeadlineExceeded
	}
	if x.Server.TLS != nil {
		x.state.update(func(r *serverStats, now time.Time) { r.timedOut(now, last.sent, x.Request) })
	}
	silent := last.stream.retireIfSilentSince(last.sent)
	if !x.FullTimeout || !w.due.Before(x.expires) {
		return errNoReply
	}
	if silent && last.reused && len(w.calls) < maxCalls {
		_ = w.sendCall() // the earlier call still stands
	}
	w.due = x.clampDeadline(x.expires)
	w.timer.Reset(time.Until(w.due))
	return nil
}
