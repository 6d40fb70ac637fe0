package tcp

import (
	"encoding/binary"
	"io"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	prefixLen = 2 // the length before each message
	// maxQueueLen is how many bytes may wait to be written before we stop
	// reading. As at maxOwed, TCP then makes the client wait.
	maxQueueLen = 64 << 10
)

// A tcpConn is a client's connection, bare or under TLS. Its goroutine answers
// the queries of one read, and writes their replies together before the next.
// A reply that takes longer is written by a goroutine of the moment.
type tcpConn struct {
	session
	conn     *net.TCPConn
	Buffered *bufferedConn
	Stream   net.Conn                 // buffered, or TLS over it
	Send     func(batch []byte) error // writes to the stream

	// The session's lock guards the rest.
	Queue, spare []byte
	Queued       int  // how many of the owed replies the queue holds
	writing      bool // someone is emptying the queue
}

func newTCPConn(s *service, conn *net.TCPConn, transport wire.Transport) *tcpConn {
	c := &tcpConn{conn: conn}
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	c.Init(s, c, remote.AddrPort(), transport)
	return c
}

// Open makes the buffers, which a client that is turned away does not need.
func (c *tcpConn) Open() {
	c.Buffered = newBufferedConn(c.conn, func() { c.Locked(c.Flush) })
	c.Stream, c.Send = c.Buffered, func(batch []byte) error {
		_, err := c.Stream.Write(batch)
		return err
	}
}

func (c *tcpConn) SetExpiry(deadline time.Time) { _ = c.conn.SetReadDeadline(deadline) } // fails only once closed

func (c *tcpConn) Abort() { _ = c.conn.Close() } // may be the second time

func (c *tcpConn) PeerClosed() (ended bool) {
	if raw, err := c.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // fails only once closed, when the set is about to forget c
			n, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
			ended = n == 0 && err == nil
		})
	}
	return ended
}

// ServeMessages answers pipelined queries (RFC 7766) until the end of the
// stream, a timeout or any other error.
func (c *tcpConn) ServeMessages() {
	var packet, space []byte
	for c.AwaitRoom() {
		var err error
		if packet, err = readMessage(c.Stream, packet); err != nil {
			return
		}
		c.Conns.Queries.Add(1)
		switch reply, outcome := c.Answer(space[:0], packet); outcome {
		case Replied:
			c.Locked(func() { c.BeginQuery(); c.enqueue(reply) })
			space = reply
		case Pending:
			c.Locked(c.BeginQuery)
			c.Resolve(packet, func(reply []byte) {
				c.Locked(func() { c.enqueue(reply); c.FlushSoon() })
			})
		case Ignored: // and so it does not keep the connection open
		}
	}
}

// readMessage reuses buffer if it is large enough.
func readMessage(stream io.Reader, buffer []byte) ([]byte, error) {
	buffer = slices.Grow(buffer[:0], prefixLen)[:prefixLen]
	if _, err := io.ReadFull(stream, buffer); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(buffer))
	buffer = slices.Grow(buffer[:0], size)[:size]
	_, err := io.ReadFull(stream, buffer)
	return buffer, err
}

func appendMessage(dst, message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(message))), message...)
}

func sendable(reply []byte) bool { return len(reply) > 0 && len(reply) <= wire.MaxMessageLen }

// AwaitRoom reports whether to read on.
func (c *tcpConn) AwaitRoom() bool {
	c.Mu.Lock()
	defer c.Mu.Unlock()
	c.Await(func() bool { return c.Outstanding < maxOwed && len(c.Queue) < maxQueueLen })
	return !c.Closed
}

// finish sends the replies that are still owed, and closes the connection.
func (c *tcpConn) finish() {
	c.Locked(func() { c.Await(func() bool { return c.Outstanding == 0 && len(c.Queue) == 0 && !c.writing }) })
	c.Conns.Remove(&c.session) // first: a client that sees the close may count on the room
	_ = c.Stream.Close()       // TLS says goodbye, if it can
	c.Close()
}

// The methods below need the lock.

// Await writes and waits until done holds, or the connection is closed.
func (c *tcpConn) Await(done func() bool) {
	for !done() && !c.Closed {
		if c.writing || len(c.Queue) == 0 {
			c.Changed.Wait()
		} else {
			c.Flush()
		}
	}
}

func (c *tcpConn) enqueue(reply []byte) {
	if !sendable(reply) || c.Closed {
		c.EndQueries(1)
		return
	}
	c.Queue = appendMessage(c.Queue, reply)
	c.Queued++
}

func (c *tcpConn) Flush() {
	if !c.writing && len(c.Queue) > 0 {
		c.writing = true
		c.drain()
	}
}

// FlushSoon is flush for those who must not block.
func (c *tcpConn) FlushSoon() {
	if !c.writing && len(c.Queue) > 0 {
		c.writing = true
		go c.Locked(c.drain)
	}
}

func (c *tcpConn) drain() {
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
func (c *tcpConn) write(batch []byte) {
	defer c.CloseOnPanic()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.Timeout())) // fails only if Write will
	if c.Send(batch) != nil {
		c.Conns.Remove(&c.session)
		c.Close()
	}
}
