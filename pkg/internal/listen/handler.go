package listen

import (
	"encoding/hex"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Transport says how a query arrived.
type Transport uint8

// The transports.
const (
	UDP Transport = iota
	TCP
	TLS
	HTTPS
	QUIC
)

func (t Transport) String() string {
	return [...]string{UDP: "udp", TCP: "tcp", TLS: "tls", HTTPS: "https", QUIC: "quic"}[t]
}

// A Client says where a query came from, and how.
type Client struct {
	Addr      netip.AddrPort // never IPv4 in IPv6
	Transport Transport
}

// Outcome says what Handler.Answer made of a query.
type Outcome uint8

// The outcomes.
const (
	Ignored Outcome = iota // the query deserves no reply
	Replied
	Pending // the reply needs Handler.Resolve
)

// A Handler turns queries into replies. Its methods are called concurrently,
// must never block, and may not keep packet. The dst that they get is empty.
type Handler interface {
	// Answer appends the reply if it is ready: a cache hit, or a failed check.
	Answer(dst, packet []byte, client Client, now wire.Time) (reply []byte, outcome Outcome)
	// Resolve calls respond exactly once, from any goroutine, maybe before it
	// returns; nil means no reply. respond never blocks and does not keep reply.
	Resolve(packet []byte, client Client, respond func(reply []byte))
	// Truncate appends the TC reply for a slipped query, or returns nil.
	Truncate(dst, packet []byte) []byte
}

// A guard calls a Handler so that a panic costs one query and no more.
type guard struct {
	handler Handler
	log     *slog.Logger
	panics  atomic.Uint64
	reports throttle
}

func (g *guard) answer(dst, packet []byte, client Client, now wire.Time) (reply []byte, outcome Outcome) {
	defer g.survive(packet)
	return g.handler.Answer(dst, packet, client, now)
}

// resolve returns false after a panic, when respond may never be called.
func (g *guard) resolve(packet []byte, client Client, respond func([]byte)) (ok bool) {
	defer g.survive(packet)
	g.handler.Resolve(packet, client, respond)
	return true
}

func (g *guard) truncate(dst, packet []byte) (reply []byte) {
	defer g.survive(packet)
	return g.handler.Truncate(dst, packet)
}

func (g *guard) survive(packet []byte) {
	if cause := recover(); cause != nil {
		g.report(cause, packet)
	}
}

func (g *guard) report(cause any, packet []byte) {
	g.panics.Add(1)
	if g.reports.allow() {
		g.log.Error("a query caused a panic and got no reply; please report this as a bug", "panic", cause,
			"query", hex.EncodeToString(packet[:min(len(packet), wire.MinUDPSize)]), "stack", string(debug.Stack()))
	}
}

// A throttle keeps what clients can cause from flooding the log.
type throttle struct {
	next atomic.Int64
}

const throttleInterval = 10 * time.Second

func (t *throttle) allow() bool {
	now, next := time.Now(), t.next.Load()
	return now.UnixNano() >= next && t.next.CompareAndSwap(next, now.Add(throttleInterval).UnixNano())
}
