// Package tcp serves pipelined DNS on TCP connections, bare or under TLS. Its
// Conn, with its queue of replies, also carries HTTP/1.1 and HTTP/2.
package tcp

import (
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// PrefixLen is the size of the length before each message.
	PrefixLen = 2
	// maxQueueLen is how many bytes may wait to be written before we stop
	// reading. As at MaxOutstanding, TCP then makes the client wait.
	maxQueueLen = 64 << 10
)

// A Conn is a client's connection, bare or under TLS. Its goroutine answers
// the queries of one read, and writes their replies together before the next.
// A reply that takes longer is written by a short-lived goroutine.
type Conn struct {
	session.Session
	conn     *net.TCPConn
	Buffered *BufferedConn
	Stream   net.Conn                 // buffered, or TLS over it
	Send     func(batch []byte) error // writes to the stream

	// The session's lock guards the rest.
	Queue, spare []byte
	Queued       int  // how many of the outstanding replies the queue holds
	writing      bool // someone is emptying the queue
}

// NewConn starts the idle timeout. Call Open before reading or writing.
func NewConn(s *session.Service, conn *net.TCPConn, transport wire.Transport) *Conn {
	c := &Conn{conn: conn}
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	c.Init(s, c, remote.AddrPort(), transport)
	return c
}

// Open makes the buffers over conn, which a client that is turned away does not need.
func (c *Conn) Open(conn net.Conn) {
	c.Buffered = newBufferedConn(conn, func() { c.Locked(c.Flush) })
	c.Stream, c.Send = c.Buffered, func(batch []byte) error {
		_, err := c.Stream.Write(batch)
		return err
	}
}

// SetExpiry implements session.Conn.
func (c *Conn) SetExpiry(deadline time.Time) { _ = c.conn.SetReadDeadline(deadline) } // fails only once closed

// Abort implements session.Conn.
func (c *Conn) Abort() { _ = c.conn.Close() } // may be the second time

// PeerClosed implements session.Conn.
func (c *Conn) PeerClosed() (ended bool) {
	if raw, err := c.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // fails only once closed, when the limiter is about to forget c
			n, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
			ended = n == 0 && err == nil
		})
	}
	return ended
}

// Handshake puts the connection under TLS, and returns the protocol agreed on.
// Until then the connection counts as idle: it can be evicted, and can time out.
func (c *Conn) Handshake(config *tls.Config) (protocol string, ok bool) {
	secure := tls.Server(c.Stream, config)
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.Timeout())) // fails only if the handshake will
	if secure.Handshake() != nil {
		return "", false
	}
	c.Stream = secure
	state := secure.ConnectionState()
	c.SetServerName(state.ServerName)
	return state.NegotiatedProtocol, true
}

// ServeMessages answers pipelined queries (RFC 7766) until the end of the
// stream, a timeout or any other error.
func (c *Conn) ServeMessages() {
	var packet, space []byte
	for c.AwaitRoom() {
		var err error
		if packet, err = ReadMessage(c.Stream, packet); err != nil {
			return
		}
		c.Conns.Queries.Add(1)
		client := c.Client()
		switch reply, outcome := c.Answer(space[:0], packet, &client); outcome {
		case session.Replied:
			c.Locked(func() { c.BeginQuery(); c.enqueue(reply) })
			space = reply
		case session.Pending:
			c.Locked(c.BeginQuery)
			c.Resolve(packet, &client, func(reply []byte) {
				c.Locked(func() { c.enqueue(reply); c.FlushSoon() })
			})
		case session.Ignored, session.Denied: // and so it does not keep the connection open
		}
	}
}

// ReadMessage reuses buffer if it is large enough.
func ReadMessage(stream io.Reader, buffer []byte) ([]byte, error) {
	buffer = slices.Grow(buffer[:0], PrefixLen)[:PrefixLen]
	if _, err := io.ReadFull(stream, buffer); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(buffer))
	buffer = slices.Grow(buffer[:0], size)[:size]
	_, err := io.ReadFull(stream, buffer)
	return buffer, err
}

// AppendMessage appends message with its length prefix.
func AppendMessage(dst, message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(message))), message...)
}

// Sendable reports whether there is a reply, and a length prefix can hold its size.
func Sendable(reply []byte) bool { return len(reply) > 0 && len(reply) <= wire.MaxMessageLen }

// AwaitRoom reports whether to read on.
func (c *Conn) AwaitRoom() bool {
	c.Mu.Lock()
	defer c.Mu.Unlock()
	c.Await(func() bool { return c.Outstanding < session.MaxOutstanding && len(c.Queue) < maxQueueLen })
	return !c.Closed
}

// finish sends the replies that are outstanding, and closes the connection.
func (c *Conn) finish() {
	c.Locked(func() { c.Await(func() bool { return c.Outstanding == 0 && c.Drained() }) })
	c.Conns.Remove(&c.Session) // first: a client that sees the close may count on the room
	_ = c.Stream.Close()       // TLS sends close_notify, if it can
	c.Close()
}

// The methods below need the lock.

// Drained reports whether all that was queued is written.
func (c *Conn) Drained() bool { return len(c.Queue) == 0 && !c.writing }

// Await writes and waits until done holds, or the connection is closed.
func (c *Conn) Await(done func() bool) {
	for !done() && !c.Closed {
		if c.writing || len(c.Queue) == 0 {
			c.Changed.Wait()
		} else {
			c.Flush()
		}
	}
}

func (c *Conn) enqueue(reply []byte) {
	if !Sendable(reply) || c.Closed {
		c.EndQueries(1)
		return
	}
	c.Queue = AppendMessage(c.Queue, reply)
	c.Queued++
}

// Flush writes the queue, unless another goroutine is doing so.
func (c *Conn) Flush() {
	if !c.writing && len(c.Queue) > 0 {
		c.writing = true
		c.drain()
	}
}

// FlushSoon is Flush for those who must not block.
func (c *Conn) FlushSoon() {
	if !c.writing && len(c.Queue) > 0 {
		c.writing = true
		go c.Locked(c.drain)
	}
}

func (c *Conn) drain() {
	for len(c.Queue) > 0 && !c.Closed {
		batch, count := c.Queue, c.Queued
		c.Queue, c.Queued = c.spare[:0], 0
		c.Mu.Unlock()
		c.write(batch)
		c.Mu.Lock()
		if c.spare = batch; count > 0 {
			c.EndQueries(count)
		}
	}
	c.writing = false
	c.Changed.Broadcast()
}

// write runs without the lock, so a panic must end here: further up, a deferred Unlock would be fatal.
func (c *Conn) write(batch []byte) {
	defer c.CloseOnPanic()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.Timeout())) // fails only if Write will
	if c.Send(batch) != nil {
		c.Conns.Remove(&c.Session)
		c.Close()
	}
}
