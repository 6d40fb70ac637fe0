package session

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/proxyproto"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// MaxOutstanding bounds the queries of one connection whose replies are not yet sent.
	MaxOutstanding = 128
	// MaxHeldBytes bounds the unfinished requests of one connection and, in
	// HTTP/2, the replies that its windows hold back.
	MaxHeldBytes = 256 << 10
)

// ErrTooMuchHeld is the failure of a read past MaxHeldBytes.
var ErrTooMuchHeld = errors.New("too many bytes of unfinished queries")

// A Conn is what a session needs of a TCP or QUIC connection. No method blocks.
type Conn interface {
	SetExpiry(deadline time.Time) // the zero time means never
	PeerClosed() bool
	Abort()
}

// A Session is what the limits know of a client's connection, over any transport.
type Session struct {
	*Service
	transport Conn
	From      wire.Client
	heldBytes atomic.Int64 // by ReadStream and Hold

	serverName string     // from the TLS handshake
	proxy      netip.Addr // who sent the header, on a proxies' address
	header     proxyproto.Header
	shared     bool        // a proxy's own, so the limit for one client does not apply
	denied     atomic.Bool // only there to be refused

	Mu          sync.Mutex // guards the rest, and what a transport adds
	Changed     sync.Cond
	Outstanding int       // queries taken whose replies are not yet sent
	idleSince   time.Time // when Outstanding last fell to 0
	Closed      bool
}

// Init ties the Session to its connection, and starts the idle timeout.
func (c *Session) Init(s *Service, conn Conn, remote netip.AddrPort, transport wire.Transport) {
	c.Service, c.transport, c.Changed.L = s, conn, &c.Mu
	c.From = wire.Client{Addr: netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port()), Transport: transport}
	c.EndQueries(0)
}

// ClientAddr returns the address that the limits count by.
func (c *Session) ClientAddr() netip.Addr { return c.From.Addr.Addr() }

// Locked runs do with Mu held.
func (c *Session) Locked(do func()) {
	c.Mu.Lock()
	defer c.Mu.Unlock()
	do()
}

// BeginQuery counts a query; the caller holds the lock. A client that waits for us is
// not idle, so the idle timeout stops.
func (c *Session) BeginQuery() {
	if c.Outstanding++; c.Outstanding == 1 {
		c.transport.SetExpiry(time.Time{})
	}
}

// EndQueries counts queries as done; the caller holds the lock. The deadline is for
// a whole query, so a trickle of bytes can't hold the connection.
func (c *Session) EndQueries(queries int) {
	if c.Outstanding -= queries; c.Outstanding == 0 {
		c.idleSince = time.Now()
		c.transport.SetExpiry(c.idleSince.Add(c.Timeout()))
	}
	c.Changed.Broadcast()
}

func (c *Session) idle() (since time.Time, idle bool) {
	c.Mu.Lock()
	defer c.Mu.Unlock()
	return c.idleSince, c.Outstanding == 0
}

// abandoned reports whether the client has closed its end and left nothing to answer.
func (c *Session) abandoned() bool {
	ended := c.transport.PeerClosed()
	_, idle := c.idle()
	return ended && idle
}

// Close may be repeated.
func (c *Session) Close() {
	c.Locked(func() {
		c.Closed = true
		c.Changed.Broadcast()
	})
	c.transport.Abort()
}

// Answer is Handler.Answer for the queries that are admitted, with padding where it is due.
func (c *Session) Answer(dst, packet []byte, client *Client) ([]byte, Outcome) {
	if verdict := c.admit(client); verdict != admit.Pass || client.BadID {
		return c.turnDown(dst, packet, verdict)
	}
	reply, outcome := c.Handler.Answer(dst, packet, client.Client, wire.Now())
	if outcome == Replied && c.wantsPadding(packet) {
		reply = wire.Pad(reply, wire.ReplyBlock)
	}
	return reply, outcome
}

// Resolve is Handler.Resolve, with padding where it is due.
func (c *Session) Resolve(packet []byte, client *Client, respond func(reply []byte)) {
	var once sync.Once // a handler that panics may or may not respond
	padded := c.wantsPadding(packet)
	finish := func(reply []byte) {
		if padded {
			reply = wire.Pad(bytes.Clone(reply), wire.ReplyBlock)
		}
		once.Do(func() {
			defer c.CloseOnPanic() // the reply would stay outstanding for good
			respond(reply)
		})
	}
	c.Handler.Resolve(packet, client.Client, finish)
}

// CloseOnPanic is deferred by all that read from the client or write to it. After
// a panic outside the handler, nobody knows what state the connection is in.
func (c *Session) CloseOnPanic() {
	if cause := recover(); cause != nil {
		_ = c.Handler.Panics.Report(cause, "client", c.From.Addr) // there is no query to fail
		c.Close()
	}
}

func (c *Session) wantsPadding(query []byte) bool {
	// Over QUIC it is due unasked (RFC 9250 §5.4).
	return c.From.Transport == wire.QUIC || c.From.Transport != wire.TCP && wire.HasOption(query, wire.OptionPadding)
}

// Hold counts a reply that flow control may keep in memory, and reports whether
// there is room for it. The caller calls Release in either case.
func (c *Session) Hold(reply []byte) bool {
	return c.heldBytes.Add(int64(len(reply))) <= MaxHeldBytes
}

// Release undoes Hold.
func (c *Session) Release(reply []byte) { c.heldBytes.Add(-int64(len(reply))) }

// ReadStream reads one of the connection's streams to its end, or a byte past limit.
func (c *Session) ReadStream(stream io.Reader, limit int) (data []byte, err error) {
	defer func() { c.heldBytes.Add(-int64(len(data))) }()
	for err == nil && len(data) <= limit {
		var n int
		data = slices.Grow(data, wire.MinUDPSize)
		n, err = stream.Read(data[len(data):min(cap(data), limit+1)])
		if data = data[:len(data)+n]; c.heldBytes.Add(int64(n)) > MaxHeldBytes {
			err = ErrTooMuchHeld
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data, err
}

// Exchange waits for the reply, on behalf of a query that has a goroutine to itself.
// It waits even if the client cancels, so that the stream counts against its limit.
func (c *Session) Exchange(packet []byte, client *Client) (reply []byte, outcome Outcome) {
	c.Conns.Queries.Add(1)
	if reply, outcome = c.Answer(nil, packet, client); outcome == Ignored || outcome == Denied {
		return nil, outcome
	}
	c.Locked(c.BeginQuery)
	defer c.Locked(func() { c.EndQueries(1) })
	if outcome == Pending {
		ready := make(chan []byte, 1)
		c.Resolve(packet, client, func(reply []byte) { ready <- bytes.Clone(reply) })
		select {
		case reply = <-ready:
		case <-c.Done:
		}
	}
	return reply, outcome
}
