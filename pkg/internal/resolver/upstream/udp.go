package upstream

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// MaxSends is how often one query may go to one address over UDP (RFC 9520 §3.1).
const MaxSends = 3

const (
	// After this many silent waits the query goes over TCP as well. That reaches
	// a server whose path drops EDNS or fragments, and unlike a retry without
	// EDNS it gives whoever can cause a timeout no way to strip signatures.
	timeoutsBeforeTCP = 2
	// A flood of strays must not keep a poller from its other sockets.
	maxStraysInARow = 64
	// While all sockets are in use, a query looks for one ever more seldom.
	minSocketRetry, maxSocketRetry = 2 * time.Millisecond, 200 * time.Millisecond
)

// A datagramWait is the state of one query over UDP. It consists of waits that
// double, most of which begin with a datagram.
type datagramWait struct {
	query query

	sends, timeouts  int
	first, last, due time.Time // of the first datagram, of the start and the end of this wait
	triedTCP         bool
}

// startUDP takes a socket, and leaves the rest to its poller.
func (x *Exchange) startUDP() {
	s, err := x.client.poller().acquire(x.source, x)
	switch {
	case err == nil:
		x.socket, s.wait = s, datagramWait{}
	case errors.Is(err, errBusy) && time.Until(x.clampDeadline(x.expires)) > 0:
		waited := x.Timeout - time.Until(x.expires)
		time.AfterFunc(min(max(waited/2, minSocketRetry), maxSocketRetry, time.Until(x.clampDeadline(x.expires))), func() { x.handle(x.retryUDP) })
	default:
		x.cannotSend(err)
	}
}

func (x *Exchange) retryUDP() {
	if x.startUDP(); x.socket != nil {
		x.expires = time.Now().Add(x.Timeout) // the wait so far was not the server's
	}
}

func (x *Exchange) connect() {
	if err := x.socket.connect(x.Server.Addr); err != nil {
		x.cannotSend(err)
	}
}

func (x *Exchange) cannotSend(err error) {
	x.client.noteRoute(x.Server.Addr, err)
	x.traceQuery("UDP", time.Now(), nil, err)
	x.end(nil, err)
}

func (x *Exchange) sendFirst(now time.Time) {
	s := x.socket
	s.wait.query, s.wait.first = x.appendQuery(s.query[:0]), now
	x.sendAndWait(now)
}

func (x *Exchange) stopUDP() {
	if s := x.socket; s != nil {
		x.socket = nil
		s.poller.release(s)
	}
}

// clampDeadline returns the earliest of at, the end of the timeout and the caller's deadline.
func (x *Exchange) clampDeadline(at time.Time) time.Time {
	if x.expires.Before(at) {
		at = x.expires
	}
	if !x.Deadline.IsZero() && x.Deadline.Before(at) {
		return x.Deadline
	}
	return at
}

func (x *Exchange) sendAndWait(now time.Time) {
	w := &x.socket.wait
	if !w.triedTCP && x.known.udpTimeouts+w.timeouts >= timeoutsBeforeTCP {
		w.triedTCP = true
		x.startStream()
	}
	w.last, w.due = now, x.clampDeadline(now.Add(x.known.overdue(x.Request, false)<<min(w.timeouts, maxBackoff)))
	// The last datagram is held back a while, so that it may outlast a brief outage.
	if left := cmp.Or(x.MaxSends, MaxSends) - w.sends; w.sends == 0 || left > 1 || left == 1 && w.due.Sub(w.first) > x.Timeout/2 {
		w.sends++
		x.result.Sends++
		if err := x.socket.send(w.query.packet); err != nil {
			x.datagramEnded(nil, err)
			return
		}
	}
	x.socket.timer.Reset(w.due.Sub(now))
}

// readable is told that something may have arrived on s. If that ends x, the caller wakes its Waker.
func (x *Exchange) readable(s *socket) (ended bool) {
	return x.runLocked(func() {
		if x.socket == s && x.socket.wait.sends > 0 {
			x.read()
		}
	})
}

// timerFired may stem from an earlier use of s.
func (x *Exchange) timerFired(s *socket) {
	x.handle(func() {
		if x.socket != s || x.socket.wait.sends == 0 || !x.read() { // on a busy host the reply may be there all the same
			return
		}
		w, now := &x.socket.wait, time.Now()
		switch {
		case now.Before(w.due):
			s.timer.Reset(w.due.Sub(now))
		case w.due.Equal(x.Deadline):
			x.datagramEnded(nil, context.DeadlineExceeded)
		case x.FullTimeout && now.Before(x.expires):
			x.timedOut()
			w.timeouts++
			x.sendAndWait(time.Now()) // after the failure, or the next would count as the same
		default:
			x.timedOut()
			x.end(nil, errNoReply)
		}
	})
}

func (x *Exchange) timedOut() {
	x.traceQuery("UDP", x.socket.wait.last, nil, errNoReply)
	x.state.update(func(r *serverStats, now time.Time) { r.timedOut(now, x.socket.wait.last, x.Request) })
}

// read looks for the reply among the datagrams that have arrived, and reports
// whether the socket is empty and the wait goes on.
func (x *Exchange) read() (empty bool) {
	s, buffers := x.socket, &x.client.buffers
	buf, _ := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	for range maxStraysInARow {
		n, err := s.receive(*buf)
		if errors.Is(err, errWouldBlock) {
			return true
		}
		var reply *wire.Message
		if err == nil {
			reply, err = x.socket.wait.query.decode((*buf)[:min(n, len(*buf))], n > len(*buf))
		}
		if !errors.Is(err, errStray) {
			x.datagramEnded(reply, err)
			return false
		}
	}
	s.timer.Reset(0) // no event will tell of the rest
	return time.Now().After(x.socket.wait.due)
}

// datagramEnded learns from the reply or the error that ends the wait over UDP.
func (x *Exchange) datagramEnded(reply *wire.Message, err error) {
	w := &x.socket.wait
	x.traceQuery("UDP", w.last, reply, err)
	if err != nil && !isAny(err, errTruncated, errOversized, errMalformed, errWrongSubnet) { // these lead to TCP
		x.countFailure(err)
		x.end(nil, err)
		return
	}
	x.state.repliedOverUDP(reply, w.first, w.sends == 1)
	if err == nil {
		x.replied(reply)
		return
	}
	x.stopUDP()
	if x.unusable = err; x.stream == nil {
		x.startStream()
	}
}
