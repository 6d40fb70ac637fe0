package upstream

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	maxPipelined = 100
	tcpIdleTime  = 5 * time.Second
	tlsIdleTime  = 30 * time.Second // a new one costs more
)

// A route says how to open a connection.
type route struct {
	Server
	source  netip.Addr
	timeout time.Duration
}

// A stream is a TCP or TLS connection that carries many queries at once
// (RFC 7766). It takes them while it is still connecting.
type stream struct {
	route
	pool   *streamPool
	stop   context.CancelFunc
	queued chan struct{}

	// The pool's lock guards the rest.
	calls     map[uint16]*call
	unsent    []byte
	carried   int
	connected bool
	lastRead  time.Time
	idleSince time.Time
	idle      *time.Timer
}

func startStream(pool *streamPool, to route) *stream {
	ctx, stop := context.WithCancel(pool.life)
	s := &stream{route: to, pool: pool, stop: stop, queued: make(chan struct{}, 1), calls: map[uint16]*call{}}
	s.idle = time.AfterFunc(s.idleTime(), func() {
		s.locked(func() {
			if len(s.calls) == 0 {
				s.end(errClosed)
			}
		})
	})
	go func() { s.fail(s.run(ctx)) }()
	return s
}

func (s *stream) idleTime() time.Duration {
	if s.TLS != nil {
		return tlsIdleTime
	}
	return tcpIdleTime
}

func (s *stream) locked(do func()) {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	do()
}

func (s *stream) run(ctx context.Context) error {
	conn, err := s.dial(ctx)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s.locked(func() { s.connected = true })
	go s.write(ctx, conn)
	return s.read(bufio.NewReader(conn))
}

func (s *stream) dial(ctx context.Context) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: s.timeout, KeepAlive: -1}
	if !s.source.IsUnspecified() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(s.source, 0))
	}
	if s.TLS == nil {
		return dialer.DialContext(ctx, "tcp", s.Addr.String())
	}
	return (&tls.Dialer{NetDialer: dialer, Config: s.TLS}).DialContext(ctx, "tcp", s.Addr.String())
}

// write leaves a failure for read to notice, which may have replies to deliver first.
func (s *stream) write(ctx context.Context, conn net.Conn) {
	var batch []byte
	for {
		select {
		case <-s.queued:
		case <-ctx.Done():
			return
		}
		s.locked(func() { batch, s.unsent = s.unsent, batch[:0] })
		if _, err := conn.Write(batch); err != nil {
			return
		}
	}
}

func (s *stream) read(conn io.Reader) error {
	var length [2]byte
	for {
		if _, err := io.ReadFull(conn, length[:]); err != nil {
			return err
		}
		packet := make([]byte, binary.BigEndian.Uint16(length[:]))
		if _, err := io.ReadFull(conn, packet); err != nil {
			return err
		}
		if len(packet) >= wire.HeaderLen {
			s.deliver(packet)
		}
	}
}

func (s *stream) deliver(packet []byte) {
	var c *call
	s.locked(func() { s.lastRead, c = time.Now(), s.calls[binary.BigEndian.Uint16(packet)] })
	if c == nil {
		return
	}
	reply, err := c.query.decode(packet, false)
	if errors.Is(err, errStray) {
		return
	}
	s.locked(func() {
		if s.remove(c) {
			c.outcome = outcome{reply, err}
			c.done <- c
		}
	})
}

func (s *stream) fail(err error) { s.locked(func() { s.end(connectionCause(err)) }) }

// withdraw forgets a call that nobody waits for.
func (s *stream) withdraw(c *call) { s.locked(func() { s.remove(c) }) }

// retireIfSilentSince reports whether nothing was read since then, and if so
// sends the server's later queries elsewhere.
func (s *stream) retireIfSilentSince(then time.Time) (silent bool) {
	s.locked(func() {
		if silent = s.connected && s.lastRead.Before(then); silent {
			s.unshare()
		}
	})
	return silent
}

// The methods below need the pool's lock.

func (s *stream) add(c *call) {
	for s.calls[c.query.id()] != nil {
		binary.BigEndian.PutUint16(c.query.packet, randomID())
	}
	c.stream, c.reused = s, s.connected
	s.calls[c.query.id()] = c
	s.carried++
	s.unsent = append(binary.BigEndian.AppendUint16(s.unsent, uint16(len(c.query.packet))), c.query.packet...)
	select {
	case s.queued <- struct{}{}:
	default:
	}
}

func (s *stream) remove(c *call) bool {
	if s.calls[c.query.id()] != c {
		return false
	}
	delete(s.calls, c.query.id())
	switch {
	case len(s.calls) > 0:
	case s.pool.shared[s.Server] == s:
		s.idleSince = time.Now()
		s.idle.Reset(s.idleTime())
	default:
		s.end(errClosed)
	}
	return true
}

func (s *stream) unshare() {
	if s.pool.shared[s.Server] == s {
		delete(s.pool.shared, s.Server)
	}
}

// end closes the connection and fails its calls. It may be repeated.
func (s *stream) end(err error) {
	s.unshare()
	delete(s.pool.all, s)
	s.stop()
	s.idle.Stop()
	for _, c := range s.calls {
		c.err, c.lost = err, s.connected && s.carried > 1
		c.done <- c
	}
	clear(s.calls)
}
