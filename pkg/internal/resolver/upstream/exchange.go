package upstream

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An Exchange is one attempt at one server, which may take several queries. It
// moves to TCP or drops EDNS where the server needs that, and never yields a
// truncated message. The caller fills in the first fields, and hands it to Start.
type Exchange struct {
	Server Server
	Request
	Deadline time.Time // the caller's, if it has one. Running into it is not held against the server
	Trace    *trace.Trace
	Waker    async.Waker // woken at the end

	// Start sets these.
	client  *Client
	source  int // an index into the client's
	state   *serverState
	known   snapshot
	expires time.Time

	mu             sync.Mutex // held for each event
	noEDNS         bool       // EDNS is left out
	subnetRejected bool
	retried        bool        // because the server has rejected it
	socket         *socket     // nil unless the query is under way over UDP
	unusable       error       // why the reply has to come over TCP
	stream         *streamWait // nil unless the query is under way over a connection

	done   atomic.Bool
	result Result
}

// A Result is the end of an Exchange.
type Result struct {
	Reply *wire.Message
	// Err is a *wire.Error. If the caller's deadline or Cancel came first, it
	// wraps one, and the error of a context that has ended so.
	Err   error
	Sends int // datagrams, or 1 over an encrypted connection
}

// Start begins x. It never blocks, and may wake x.Waker before it returns.
func (c *Client) Start(x *Exchange, now time.Time) {
	x.Server.Addr, x.Timeout = unmap(x.Server.Addr), cmp.Or(x.Timeout, c.opts.Timeout)
	x.client, x.expires = c, now.Add(x.Timeout)
	x.handle(func() {
		var ok bool
		if x.source, ok = c.sourceFor(x.Server.Addr.Addr()); !ok {
			x.end(nil, errFamilyOff)
			return
		}
		x.state = c.tableOf(x.Server).FindOrAdd(x.Server.Addr)
		x.known = x.state.snapshot(now)
		x.noEDNS = x.known.noEDNS
		x.ask()
	})
}

// Result returns how x has ended, or nil while it is under way.
func (x *Exchange) Result() *Result {
	if !x.done.Load() {
		return nil
	}
	return &x.result
}

// Finish ends x, for a transport other than a Client.
func (x *Exchange) Finish(result Result) {
	x.handle(func() {
		x.result = result
		x.done.Store(true)
	})
}

// Cancel ends x if it is under way. The server is not blamed.
func (x *Exchange) Cancel() { x.abort(context.Canceled) }

func (x *Exchange) abort(cause error) { x.handle(func() { x.end(nil, cause) }) }

// A Starter runs exchanges, as a Client does.
type Starter interface {
	Start(x *Exchange, now time.Time)
}

// Ask is an Exchange for a goroutine that can wait.
func Ask(ctx context.Context, s Starter, server Server, req Request) (*wire.Message, error) {
	ended := async.NewSignal()
	x := &Exchange{Server: server, Request: req, Trace: trace.From(ctx), Waker: ended}
	s.Start(x, time.Now())
	select {
	case <-ended:
	case <-ctx.Done():
		x.abort(ctx.Err())
	}
	return x.Result().Reply, x.Result().Err
}

// handle runs an event unless x has ended, and wakes the caller if the event ends it.
func (x *Exchange) handle(event func()) {
	if x.runLocked(event) {
		x.Waker.Wake()
	}
}

func (x *Exchange) runLocked(event func()) (ended bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.done.Load() {
		return false
	}
	defer func() {
		if cause := recover(); cause != nil {
			x.end(nil, x.client.opts.Panics.Report(cause))
		}
		ended = x.done.Load()
	}()
	event()
	return
}

func (x *Exchange) ask() {
	if x.Server.TLS == nil {
		x.startUDP()
	} else {
		x.result.Sends = 1
		x.startStream()
	}
}

// replied ends x, unless the reply rejects the subnet or EDNS.
func (x *Exchange) replied(reply *wire.Message) {
	if x.Subnet.IsValid() && (reply.Rcode == wire.Refused || reply.Rcode == wire.FormErr) { // RFC 7871 §7.3
		x.release(errSuperseded)
		x.Subnet, x.subnetRejected = wire.Subnet{}, true
		x.ask()
		return
	}
	reply.SubnetRejected = x.subnetRejected
	rejectsEDNS := reply.Rcode == wire.BadVers || !reply.EDNS && (reply.Rcode == wire.FormErr || reply.Rcode == wire.NotImp)
	if !x.noEDNS && rejectsEDNS {
		x.release(errSuperseded)
		x.noEDNS, x.retried = true, true
		x.ask()
		return
	}
	if x.retried && (reply.Rcode == wire.NoError || reply.Rcode == wire.NXDomain) {
		x.state.update(func(r *serverStats, now time.Time) { r.answeredWithoutEDNS(now) })
	}
	x.end(reply, nil)
}

func (x *Exchange) end(reply *wire.Message, err error) {
	if x.result.Reply = reply; err != nil {
		x.result.Err = resultError(x.Server.Addr, err)
	}
	x.release(cmp.Or(err, errSuperseded))
	x.done.Store(true)
}

// release gives up the socket and the connection.
func (x *Exchange) release(why error) {
	x.stopStream(why)
	x.stopUDP()
	x.unusable = nil
}

// appendQuery appends the query, under a new ID if that is what will match the reply.
func (x *Exchange) appendQuery(dst []byte) query {
	size := x.client.opts.EDNSSize
	if x.noEDNS {
		size, x.Subnet = 0, wire.Subnet{}
	}
	var id uint16
	if !x.Server.multiplexed() {
		id = randomID()
	}
	packet := x.Subnet.AddTo(wire.AppendQuery(dst, id, x.Flags, x.Question, size))
	if x.Server.TLS != nil {
		packet = wire.Pad(packet, wire.QueryBlock)
	}
	return query{packet, len(x.Question.Name), x.Subnet}
}

func randomID() uint16 {
	var id [2]byte
	_, _ = rand.Read(id[:]) // never fails
	return binary.BigEndian.Uint16(id[:])
}

// countFailure holds a failure against the server, unless it is our own.
func (x *Exchange) countFailure(err error) {
	if !isLocalError(err) {
		x.state.update(func(r *serverStats, now time.Time) { r.failed(now, x.Request) })
	}
}

// traceQuery adds a query and its outcome to the trace.
func (x *Exchange) traceQuery(transport string, sent time.Time, reply *wire.Message, err error) {
	if x.Trace == nil {
		return
	}
	if x.noEDNS {
		transport += " without EDNS"
	} else if x.Subnet.IsValid() {
		transport += " with subnet " + x.Subnet.String()
	}
	var outcome string
	switch {
	case err != nil:
		outcome = plainWords.Replace(err.Error())
	case reply.HasScope:
		outcome = fmt.Sprintf("%s, scope /%d", reply.Rcode, reply.Scope)
	default:
		outcome = reply.Rcode.String()
	}
	x.Trace.Timedf(trace.Ask, time.Since(sent), "%s over %s: %s: %s", x.Server.Addr, transport, x.Question, outcome)
}
