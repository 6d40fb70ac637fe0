package tcp

import (
	"bufio"
	"net"
	"sync"
)

const readAheadSize = 8 << 10

// A BufferedConn lies beneath TLS, so that many records share a system call.
type BufferedConn struct {
	net.Conn
	reader *bufio.Reader

	mu      sync.Mutex // TLS writes by itself too, while it reads
	corked  bool
	pending []byte
}

// newBufferedConn calls usedUp whenever all that has arrived is read, before it waits for more.
func newBufferedConn(conn net.Conn, usedUp func()) *BufferedConn {
	return &BufferedConn{Conn: conn, reader: bufio.NewReaderSize(notifyingReader{conn, usedUp}, readAheadSize)}
}

type notifyingReader struct {
	conn   net.Conn
	before func()
}

func (r notifyingReader) Read(p []byte) (int, error) {
	r.before()
	return r.conn.Read(p)
}

func (b *BufferedConn) Read(p []byte) (int, error) { return b.reader.Read(p) }

// StartsWith waits for as many bytes as prefix has, and leaves them to be read.
func (b *BufferedConn) StartsWith(prefix string) (bool, error) {
	start, err := b.reader.Peek(len(prefix))
	return string(start) == prefix, err
}

func (b *BufferedConn) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.corked {
		return b.Conn.Write(p)
	}
	b.pending = append(b.pending, p...)
	return len(p), nil
}

// Cork holds writes back until uncork.
func (b *BufferedConn) Cork() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.corked = true
}

// Uncork writes all that was held back, in one call.
func (b *BufferedConn) Uncork() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, err := b.Conn.Write(b.pending)
	b.corked, b.pending = false, b.pending[:0]
	return err
}
