package upstream

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An exchange is one attempt at one server, which may take several queries.
type exchange struct {
	Request
	client   *Client
	server   Server
	source   netip.Addr
	plan     plan
	deadline time.Time
	trace    *trace.Trace
}

// Exchange makes one attempt at one server. It moves to TCP or drops EDNS where
// the server needs that, and never returns a truncated message.
//
// An error is a *wire.Error. When ctx ends first, the error wraps one and ctx's
// own, and the server is not blamed.
func (c *Client) Exchange(ctx context.Context, server Server, req Request) (*wire.Message, error) {
	server.Addr = unmap(server.Addr)
	req.Timeout = cmp.Or(req.Timeout, c.opts.Timeout)
	source, ok := c.sourceFor(server.Addr.Addr())
	if !ok {
		return nil, explain(server.Addr, errFamilyOff)
	}
	now := time.Now()
	x := exchange{
		Request: req, client: c, server: server, source: source,
		plan: c.tableOf(server).plan(server.Addr, now), deadline: now.Add(req.Timeout), trace: trace.From(ctx),
	}
	reply, err := x.run(ctx)
	if err != nil {
		return nil, explain(server.Addr, err)
	}
	return reply, nil
}

func (x *exchange) run(ctx context.Context) (reply *wire.Message, err error) {
	defer x.client.opts.Panics.Catch(&err)
	reply, err = x.ask(ctx)
	if err != nil || x.plan.plain || !rejectsEDNS(reply) {
		return reply, err
	}
	x.plan.plain = true
	reply, err = x.ask(ctx)
	if err == nil && (reply.Rcode == wire.NoError || reply.Rcode == wire.NXDomain) {
		x.note(func(r *record, now time.Time) { r.answeredOnlyPlain(now) })
	}
	return reply, err
}

func rejectsEDNS(reply *wire.Message) bool {
	return reply.Rcode == wire.BadVers || !reply.EDNS && (reply.Rcode == wire.FormErr || reply.Rcode == wire.NotImp)
}

func (x *exchange) ask(ctx context.Context) (*wire.Message, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if x.server.TLS != nil {
		return x.overStream(ctx)
	}
	reply, err := x.overUDP(ctx)
	if err == nil || !needsTCP(err) {
		return reply, err
	}
	reply, tcpErr := x.overStream(ctx)
	if tcpErr != nil {
		return nil, fmt.Errorf("%w, and over TCP: %w", err, tcpErr)
	}
	return reply, nil
}

// appendQuery appends the query, under a new ID if that is what will match the reply.
func (x *exchange) appendQuery(dst []byte) query {
	size := x.client.opts.EDNSSize
	if x.plan.plain {
		size = 0
	}
	var id uint16
	if !x.server.multiplexed() {
		id = randomID()
	}
	packet := wire.AppendQuery(dst, id, x.Flags, x.Question, size)
	if x.server.TLS != nil && size > 0 {
		packet = pad(packet)
	}
	return query{packet, len(x.Question.Name)}
}

// pad hides the length of a query that ends in an empty OPT record (RFC 7830, RFC 8467).
func pad(packet []byte) []byte {
	const option, optionHeaderLen, block = 12, 4, 128
	fill := -(len(packet) + optionHeaderLen) & (block - 1)
	binary.BigEndian.PutUint16(packet[len(packet)-2:], uint16(optionHeaderLen+fill))
	packet = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(packet, option), uint16(fill))
	return append(packet, make([]byte, fill)...)
}

func randomID() uint16 {
	var id [2]byte
	_, _ = rand.Read(id[:]) // never fails
	return binary.BigEndian.Uint16(id[:])
}

// wait cuts a span short at the deadline.
func (x *exchange) wait(span time.Duration) time.Duration {
	return min(span, time.Until(x.deadline))
}

// note changes what is known about the server.
func (x *exchange) note(change func(r *record, now time.Time)) {
	x.client.tableOf(x.server).update(x.server.Addr, change)
}

// blame holds a failure against the server, unless it is our own.
func (x *exchange) blame(err error) {
	if !isOurs(err) {
		x.note(func(r *record, now time.Time) { r.failed(now, x.Request) })
	}
}

// record adds a query and its outcome to the trace.
func (x *exchange) record(transport string, sent time.Time, reply *wire.Message, err error) {
	if x.trace == nil {
		return
	}
	if x.plan.plain {
		transport += " without EDNS"
	}
	var outcome string
	if err != nil {
		outcome = plainCause(err)
	} else {
		outcome = reply.Rcode.String()
	}
	x.trace.Timedf(trace.Ask, time.Since(sent), "%s over %s: %s: %s", x.server.Addr, transport, x.Question, outcome)
}
