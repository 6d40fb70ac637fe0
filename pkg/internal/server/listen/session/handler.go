package session

import (
	"encoding/hex"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Outcome says what Handler.Answer made of a query.
type Outcome uint8

// The outcomes.
const (
	Ignored Outcome = iota // the query deserves no reply
	Replied
	Pending // the reply needs Handler.Resolve
	Denied  // the Gate has dropped it; never from a Handler
)

// A Handler turns queries into replies. Its methods are called concurrently,
// must never block, and may not keep packet. The dst that they get is empty.
type Handler interface {
	// Answer appends the reply if it is ready: a cache hit, or a failed check.
	Answer(dst, packet []byte, client wire.Client, now wire.Time) (reply []byte, outcome Outcome)
	// Resolve calls respond exactly once, from any goroutine, maybe before it
	// returns; nil means no reply. respond never blocks and does not keep reply.
	Resolve(packet []byte, client wire.Client, respond func(reply []byte))
	// Truncate appends the TC reply for a slipped query, or returns nil.
	Truncate(dst, packet []byte) []byte
}

// A SafeHandler calls a Handler so that a panic costs one query and no more.
type SafeHandler struct {
	inner  Handler
	Panics logging.PanicCounter
}

// Answer is Handler.Answer; a panic becomes SERVFAIL.
func (g *SafeHandler) Answer(dst, packet []byte, client wire.Client, now wire.Time) (reply []byte, outcome Outcome) {
	defer func() {
		if cause := recover(); cause != nil {
			if reply = g.servFail(dst, packet, cause); reply != nil {
				outcome = Replied
			}
		}
	}()
	return g.inner.Answer(dst, packet, client, now)
}

// Resolve may respond twice, if the handler does so too after its panic.
func (g *SafeHandler) Resolve(packet []byte, client wire.Client, respond func([]byte)) {
	defer func() {
		if cause := recover(); cause != nil {
			respond(g.servFail(nil, packet, cause))
		}
	}()
	g.inner.Resolve(packet, client, respond)
}

// Truncate is Handler.Truncate; a panic becomes silence.
func (g *SafeHandler) Truncate(dst, packet []byte) (reply []byte) {
	defer g.Panics.Catch(nil)
	return g.inner.Truncate(dst, packet)
}

// servFail appends the SERVFAIL for a query that has caused a panic. It returns nil
// if the packet is no query, or if the bug is in reading it.
func (g *SafeHandler) servFail(dst, packet []byte, cause any) (reply []byte) {
	err := g.Panics.Report(cause, "query", hex.EncodeToString(packet[:min(len(packet), wire.MinUDPSize)]))
	defer g.Panics.Catch(nil)
	var q wire.Query
	if !q.Parse(packet) {
		return nil
	}
	failure := wire.Failure(wire.ServFail, wire.AsError(err))
	return failure.AppendReply(dst, &q, 0, wire.MinUDPSize, wire.MinUDPSize)
}
