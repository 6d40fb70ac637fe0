package upstream

import (
	"context"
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
	done   chan<- *call

	// The stream sets these, and then sends the call to done.
	outcome
	lost bool // a shared connection ended first, which servers may let happen at any time

	traced bool
}

// A streamWait is the state of one query over connections.
type streamWait struct {
	calls []*call
	open  int // calls that have no outcome yet
	done  chan *call
}

func (x *exchange) overStream(ctx context.Context) (*wire.Message, error) {
	w := streamWait{done: make(chan *call, maxCalls)}
	reply, err := x.awaitStream(ctx, &w)
	left := err
	if err == nil {
		left = errOvertaken
	}
	for _, c := range w.calls {
		c.stream.withdraw(c)
		x.recordCall(c, nil, left)
	}
	return reply, err
}

func (x *exchange) awaitStream(ctx context.Context, w *streamWait) (*wire.Message, error) {
	timer := time.NewTimer(x.wait(x.plan.overdue(x.Request, true)))
	defer timer.Stop()
	err := x.place(w)
	for err == nil {
		select {
		case c := <-w.done:
			w.open--
			x.recordCall(c, c.reply, c.err)
			if c.err == nil {
				x.streamReplied(c)
				return c.reply, nil
			}
			err = x.callFailed(w, c)
		case <-timer.C:
			err = x.streamOverdue(w)
			timer.Reset(time.Until(x.deadline))
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return nil, err
}

// place sends the query on one more connection.
func (x *exchange) place(w *streamWait) error {
	c := &call{query: x.appendQuery(make([]byte, 0, maxQueryLen)), sent: time.Now(), done: w.done}
	route := route{x.server, x.source, max(x.Timeout, x.client.opts.Timeout)}
	if err := x.client.streams.send(route, c, len(w.calls) == maxCalls-1); err != nil {
		x.recordCall(c, nil, err)
		return err
	}
	w.calls = append(w.calls, c)
	w.open++
	return nil
}

// streamReplied takes the round trip of an encrypted server only: that of the others stands for UDP.
func (x *exchange) streamReplied(c *call) {
	x.note(func(r *record, now time.Time) {
		r.replied(now, c.reply)
		if x.server.TLS != nil && (c.reused || r.rtt == 0) {
			r.measured(now.Sub(c.sent), true)
		}
	})
}

// callFailed returns nil if there is still hope.
func (x *exchange) callFailed(w *streamWait, c *call) error {
	switch {
	case w.open > 0:
		return nil
	case c.lost && len(w.calls) < maxCalls:
		return x.place(w)
	case x.server.TLS != nil:
		x.blame(c.err)
	}
	return c.err
}

// streamOverdue returns nil if the wait goes on. A connection that has fallen
// silent may have been forgotten by a firewall, so it takes no more queries.
func (x *exchange) streamOverdue(w *streamWait) error {
	last := w.calls[len(w.calls)-1]
	if x.server.TLS != nil {
		x.note(func(r *record, now time.Time) { r.missed(now, last.sent, x.Request) })
	}
	silent := last.stream.retireIfSilentSince(last.sent)
	if !x.Patient || !time.Now().Before(x.deadline) {
		return errNoReply
	}
	if silent && last.reused && len(w.calls) < maxCalls {
		_ = x.place(w) // the earlier call still stands
	}
	return nil
}

func (x *exchange) recordCall(c *call, reply *wire.Message, err error) {
	if !c.traced {
		c.traced = true
		x.record(x.server.streamName(), c.sent, reply, err)
	}
}
