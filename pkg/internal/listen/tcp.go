package listen

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxOwed bounds the queries of one connection whose replies are not yet
	// written. At the bound we stop reading, and TCP makes the client wait.
	maxOwed   = 128
	prefixLen = 2 // the length before each message
)

// A tcpConn is a client's connection (RFC 7766). One goroutine reads queries,
// and another writes the replies in the order in which they become ready.
type tcpConn struct {
	conn   *net.TCPConn
	client netip.Addr
	from   Client
	set    *connSet
	guard  *guard

	mu        sync.Mutex
	changed   sync.Cond
	owed      int       // queries taken whose replies are not yet written
	idleSince time.Time // when owed last fell to 0
	queue     []byte    // replies for the writer, with their prefixes
	queued    int       // how many
	drained   bool      // no more queries will be read
	closed    bool
}

func newTCPConn(conn *net.TCPConn, set *connSet, guard *guard) *tcpConn {
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	c := &tcpConn{conn: conn, client: remote.AddrPort().Addr().Unmap(), set: set, guard: guard}
	c.from = Client{netip.AddrPortFrom(c.client, remote.AddrPort().Port()), TCP}
	c.changed.L = &c.mu
	c.settle(0)
	return c
}

// readQueries ends at the end of the stream, on a timeout or on any other error.
// The replies that are owed by then are still sent.
func (c *tcpConn) readQueries() {
	stream := bufio.NewReader(c.conn)
	var packet, space []byte
	for c.awaitRoom() {
		var err error
		if packet, err = readMessage(stream, packet); err != nil {
			break
		}
		c.set.queries.Add(1)
		switch reply, outcome := c.guard.answer(space[:0], packet, c.from, wire.Now()); outcome {
		case Replied:
			c.owe()
			c.respond(reply)
			space = reply
		case Pending:
			c.owe()
			c.resolve(packet)
		case Ignored: // and so it does not keep the connection open
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drained = true
	c.changed.Broadcast()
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

func (c *tcpConn) resolve(packet []byte) {
	var once sync.Once // a handler that panics may or may not respond
	respond := func(reply []byte) { once.Do(func() { c.respond(reply) }) }
	if !c.guard.resolve(packet, c.from, respond) {
		respond(nil)
	}
}

func (c *tcpConn) awaitRoom() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.owed >= maxOwed && !c.closed {
		c.changed.Wait()
	}
	return !c.closed
}

// owe counts a query. A client that waits for us is not idle, so its time stops running.
func (c *tcpConn) owe() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owed++; c.owed == 1 {
		_ = c.conn.SetReadDeadline(time.Time{}) // fails only once closed
	}
}

// settle counts queries as done; the caller holds the lock. The deadline is for
// a whole query, so a trickle of bytes can't hold the connection.
func (c *tcpConn) settle(queries int) {
	if c.owed -= queries; c.owed == 0 {
		c.idleSince = time.Now()
		_ = c.conn.SetReadDeadline(c.idleSince.Add(c.set.limits.Load().timeout)) // fails only once closed
	}
	c.changed.Broadcast()
}

func (c *tcpConn) respond(reply []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(reply) == 0 || len(reply) > wire.MaxMessageLen || c.closed {
		c.settle(1)
		return
	}
	c.queue = append(binary.BigEndian.AppendUint16(c.queue, uint16(len(reply))), reply...)
	c.queued++
	c.changed.Broadcast()
}

// writeReplies closes the connection when nothing more is to be written, or can be.
func (c *tcpConn) writeReplies() {
	defer c.close()
	defer c.set.remove(c) // first: a client that sees the close may count on the room
	var replies []byte
	for count := 0; ; {
		if replies, count = c.exchange(replies, count); count == 0 {
			return
		}
		_ = c.conn.SetWriteDeadline(time.Now().Add(c.set.limits.Load().timeout)) // fails only if Write will
		if _, err := c.conn.Write(replies); err != nil {
			return
		}
	}
}

// exchange takes back the replies that were written and waits for the next. It
// returns none when there will be no more.
func (c *tcpConn) exchange(written []byte, count int) ([]byte, int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if count > 0 {
		c.settle(count)
	}
	for c.queued == 0 && !c.closed && (c.owed > 0 || !c.drained) {
		c.changed.Wait()
	}
	replies, count := c.queue, c.queued
	c.queue, c.queued = written[:0], 0
	return replies, count
}

func (c *tcpConn) idle() (since time.Time, idle bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.idleSince, c.owed == 0
}

// abandoned reports whether the client has closed its end and left nothing to answer.
func (c *tcpConn) abandoned() bool {
	ended := false
	if raw, err := c.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // fails only once closed, when the set is about to forget c
			n, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
			ended = n == 0 && err == nil
		})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return ended && c.owed == 0
}

func (c *tcpConn) close() {
	c.mu.Lock()
	c.closed = true
	c.changed.Broadcast()
	c.mu.Unlock()
	_ = c.conn.Close() // may be the second time
}
