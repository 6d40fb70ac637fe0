package listen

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
	buffered *bufferedConn
	stream   net.Conn                 // buffered, or TLS over it
	send     func(batch []byte) error // writes to the stream

	// The session's lock guards the rest.
	queue, spare []byte
	queued       int  // how many of the owed replies the queue holds
	writing      bool // someone is emptying the queue
}

func newTCPConn(s *service, conn *net.TCPConn, transport wire.Transport) *tcpConn {
	c := &tcpConn{conn: conn}
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	c.begin(s, c, remote.AddrPort(), transport)
	return c
}

// open makes the buffers, which a client that is turned away does not need.
func (c *tcpConn) open() {
	c.buffered = newBufferedConn(c.conn, func() { c.locked(c.flush) })
	c.stream, c.send = c.buffered, func(batch []byte) error {
		_, err := c.stream.Write(batch)
		return err
	}
}

func (c *tcpConn) expireAt(deadline time.Time) { _ = c.conn.SetReadDeadline(deadline) } // fails only once closed

func (c *tcpConn) hangUp() { _ = c.conn.Close() } // may be the second time

func (c *tcpConn) peerClosed() (ended bool) {
	if raw, err := c.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // fails only once closed, when the set is about to forget c
			n, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
			ended = n == 0 && err == nil
		})
	}
	return ended
}

// serveMessages answers pipelined queries (RFC 7766) until the end of the
// stream, a timeout or any other error.
func (c *tcpConn) serveMessages() {
	var packet, space []byte
	for c.awaitRoom() {
		var err error
		if packet, err = readMessage(c.stream, packet); err != nil {
			return
		}
		c.conns.queries.Add(1)
		switch reply, outcome := c.answer(space[:0], packet); outcome {
		case Replied:
			c.locked(func() { c.owe(); c.enqueue(reply) })
			space = reply
		case Pending:
			c.locked(c.owe)
			c.resolve(packet, func(reply []byte) {
				c.locked(func() { c.enqueue(reply); c.flushSoon() })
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

// awaitRoom reports whether to read on.
func (c *tcpConn) awaitRoom() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.await(func() bool { return c.owed < maxOwed && len(c.queue) < maxQueueLen })
	return !c.closed
}

// finish sends the replies that are still owed, and closes the connection.
func (c *tcpConn) finish() {
	c.locked(func() { c.await(func() bool { return c.owed == 0 && len(c.queue) == 0 && !c.writing }) })
	c.conns.remove(&c.session) // first: a client that sees the close may count on the room
	_ = c.stream.Close()       // TLS says goodbye, if it can
	c.close()
}

// The methods below need the lock.

// await writes and waits until done holds, or the connection is closed.
func (c *tcpConn) await(done func() bool) {
	for !done() && !c.closed {
		if c.writing || len(c.queue) == 0 {
			c.changed.Wait()
		} else {
			c.flush()
		}
	}
}

func (c *tcpConn) enqueue(reply []byte) {
	if !sendable(reply) || c.closed {
		c.settle(1)
		return
	}
	c.queue = appendMessage(c.queue, reply)
	c.queued++
}

func (c *tcpConn) flush() {
	if !c.writing && len(c.queue) > 0 {
		c.writing = true
		c.drain()
	}
}

// flushSoon is flush for those who must not block.
func (c *tcpConn) flushSoon() {
	if !c.writing && len(c.queue) > 0 {
		c.writing = true
		go c.locked(c.drain)
	}
}

func (c *tcpConn) drain() {
	for len(c.queue) > 0 && !c.closed {
		batch, count := c.queue, c.queued
		c.queue, c.queued = c.spare[:0], 0
		c.mu.Unlock()
		c.write(batch)
		c.mu.Lock()
		if c.spare = batch; count > 0 {
			c.settle(count)
		}
	}
	c.writing = false
	c.changed.Broadcast()
}

// write runs without the lock, so a panic must end here: further up, a deferred Unlock would be fatal.
func (c *tcpConn) write(batch []byte) {
	defer c.closeOnPanic()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.timeout())) // fails only if Write will
	if c.send(batch) != nil {
		c.conns.remove(&c.session)
		c.close()
	}
}
