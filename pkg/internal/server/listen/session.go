package listen

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxOwed bounds the queries of one connection whose replies are not yet sent.
	maxOwed = 128
	// maxHeldBytes bounds the unfinished requests of one connection and, in
	// HTTP/2, the replies that its windows hold back.
	maxHeldBytes = 256 << 10
)

var errTooMuchHeld = errors.New("too many bytes of unfinished queries")

// A link is what a session needs of a TCP or QUIC connection. No method blocks.
type link interface {
	expireAt(deadline time.Time) // the zero time means never
	peerClosed() bool
	hangUp()
}

// A session is what the limits know of a client's connection, over any transport.
type session struct {
	*service
	link       link
	from       wire.Client
	unfinished atomic.Int64 // bytes that readStream holds

	mu        sync.Mutex
	changed   sync.Cond
	owed      int       // queries taken whose replies are not yet sent
	idleSince time.Time // when owed last fell to 0
	closed    bool
}

func (c *session) begin(s *service, l link, remote netip.AddrPort, transport wire.Transport) {
	c.service, c.link, c.changed.L = s, l, &c.mu
	c.from = wire.Client{Addr: netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port()), Transport: transport}
	c.settle(0)
}

func (c *session) client() netip.Addr { return c.from.Addr.Addr() }

func (c *session) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

// owe counts a query; the caller holds the lock. A client that waits for us is
// not idle, so its time stops running.
func (c *session) owe() {
	if c.owed++; c.owed == 1 {
		c.link.expireAt(time.Time{})
	}
}

// settle counts queries as done; the caller holds the lock. The deadline is for
// a whole query, so a trickle of bytes can't hold the connection.
func (c *session) settle(queries int) {
	if c.owed -= queries; c.owed == 0 {
		c.idleSince = time.Now()
		c.link.expireAt(c.idleSince.Add(c.timeout()))
	}
	c.changed.Broadcast()
}

func (c *session) idle() (since time.Time, idle bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.idleSince, c.owed == 0
}

// abandoned reports whether the client has closed its end and left nothing to answer.
func (c *session) abandoned() bool {
	ended := c.link.peerClosed()
	_, idle := c.idle()
	return ended && idle
}

// close may be repeated.
func (c *session) close() {
	c.locked(func() {
		c.closed = true
		c.changed.Broadcast()
	})
	c.link.hangUp()
}

// answer is Handler.Answer, with padding where it is due.
func (c *session) answer(dst, packet []byte) ([]byte, Outcome) {
	if !c.gate.Allowed(c.client()) { // a reload has changed the list
		c.link.hangUp()
		return nil, Ignored
	}
	reply, outcome := c.guard.answer(dst, packet, c.from, wire.Now())
	if outcome == Replied && c.wantsPadding(packet) {
		reply = wire.Pad(reply, wire.ReplyBlock)
	}
	return reply, outcome
}

// resolve is Handler.Resolve, with padding where it is due.
func (c *session) resolve(packet []byte, respond func(reply []byte)) {
	var once sync.Once // a handler that panics may or may not respond
	padded := c.wantsPadding(packet)
	finish := func(reply []byte) {
		if padded {
			reply = wire.Pad(bytes.Clone(reply), wire.ReplyBlock)
		}
		once.Do(func() {
			defer c.closeOnPanic() // the reply would stay owed for good
			respond(reply)
		})
	}
	c.guard.resolve(packet, c.from, finish)
}

// closeOnPanic is deferred by all that read from the client or write to it. After
// a panic outside the handler, nobody knows what state the connection is in.
func (c *session) closeOnPanic() {
	if cause := recover(); cause != nil {
		_ = c.guard.panics.Report(cause, "client", c.from.Addr) // there is no query to fail
		c.close()
	}
}

func (c *session) wantsPadding(query []byte) bool {
	// Over QUIC it is due unasked (RFC 9250 §5.4).
	return c.from.Transport == wire.QUIC || c.from.Transport != wire.TCP && wire.HasOption(query, wire.OptionPadding)
}

// hold counts a reply that flow control may keep in memory, and reports whether
// there is room for it. The caller takes it off unfinished in either case.
func (c *session) hold(reply []byte) bool {
	return c.unfinished.Add(int64(len(reply))) <= maxHeldBytes
}

// readStream reads one of the connection's streams to its end, or a byte past limit.
func (c *session) readStream(stream io.Reader, limit int) (data []byte, err error) {
	defer func() { c.unfinished.Add(-int64(len(data))) }()
	for err == nil && len(data) <= limit {
		var n int
		data = slices.Grow(data, wire.MinUDPSize)
		n, err = stream.Read(data[len(data):min(cap(data), limit+1)])
		if data = data[:len(data)+n]; c.unfinished.Add(int64(n)) > maxHeldBytes {
			err = errTooMuchHeld
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data, err
}

// ask waits for the reply, on behalf of a query that has a goroutine to itself.
// It waits even if the client cancels, so that the stream counts against its limit.
func (c *session) ask(packet []byte) (reply []byte, outcome Outcome) {
	c.conns.queries.Add(1)
	if reply, outcome = c.answer(nil, packet); outcome == Ignored {
		return nil, Ignored
	}
	c.locked(c.owe)
	defer c.locked(func() { c.settle(1) })
	if outcome == Pending {
		ready := make(chan []byte, 1)
		c.resolve(packet, func(reply []byte) { ready <- bytes.Clone(reply) })
		select {
		case reply = <-ready:
		case <-c.service.closed:
		}
	}
	return reply, outcome
}
