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

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	prefixLen    = 2 // the length before a message
	maxPipelined = 100
	tcpIdleTime  = 5 * time.Second
	tlsIdleTime  = 30 * time.Second // a new one costs more
)

// A dialTarget says how to open a connection.
type dialTarget struct {
	Server
	source  netip.Addr
	timeout time.Duration
}

// A stream is a connection that carries many queries at once: TCP or TLS
// (RFC 7766), or a multiplexer. It takes them while it is still connecting.
type stream struct {
	dialTarget
	pool   *streamPool
	ctx    context.Context
	stop   context.CancelFunc
	queued async.Signal
	ready  chan struct{} // closed once mux is set
	mux    multiplexer

	// The pool's lock guards the rest.
	calls      map[uint16]*call
	unsent     []byte
	totalCalls int
	connected  bool
	lastRead   time.Time
	idleSince  time.Time
	idle       *time.Timer
}

func startStream(pool *streamPool, to dialTarget) *stream {
	ctx, stop := context.WithCancel(pool.ctx)
	s := &stream{dialTarget: to, pool: pool, ctx: ctx, stop: stop, calls: map[uint16]*call{}}
	s.queued, s.ready = async.NewSignal(), make(chan struct{})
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

func (s *stream) run(ctx context.Context) (err error) {
	defer s.pool.panics.Catch(&err)
	if s.multiplexed() {
		return s.runMultiplexed(ctx)
	}
	conn, err := s.dial(ctx)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s.locked(func() { s.connected = true })
	go s.write(ctx, conn)
	return s.read(bufio.NewReader(conn))
}

func (r dialTarget) dialer() *net.Dialer {
	dialer := &net.Dialer{Timeout: r.timeout, KeepAlive: -1}
	if !r.source.IsUnspecified() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.source, 0))
	}
	return dialer
}

func (s *stream) dial(ctx context.Context) (net.Conn, error) {
	dialer := s.dialer()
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

func appendFramed(dst, packet []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(packet))), packet...)
}

func (s *stream) read(conn io.Reader) error {
	var length [prefixLen]byte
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
	if reply, err := s.decode(c, packet); !errors.Is(err, errStray) {
		s.finish(c, reply, err, false)
	}
}

// finish reports a call's outcome, unless it has been withdrawn.
func (s *stream) finish(c *call, reply *wire.Message, err error, lost bool) {
	var open bool
	if s.locked(func() { open = s.remove(c) }); open {
		c.reply, c.err, c.lost = reply, err, lost
		c.report()
	}
}

// decode lets a panic fail one call, and not all that share the connection.
func (s *stream) decode(c *call, packet []byte) (_ *wire.Message, err error) {
	defer s.pool.panics.Catch(&err)
	return c.query.decode(packet, false)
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
	for c.slot = c.query.id(); s.calls[c.slot] != nil; {
		c.slot = randomID()
	}
	c.stream, c.reused = s, s.connected
	s.calls[c.slot] = c
	s.totalCalls++
	if s.multiplexed() {
		var ctx context.Context
		ctx, c.cancel = context.WithCancel(s.ctx)
		go s.runCall(ctx, c)
		return
	}
	binary.BigEndian.PutUint16(c.query.packet, c.slot)
	s.unsent = appendFramed(s.unsent, c.query.packet)
	s.queued.Wake()
}

func (s *stream) remove(c *call) bool {
	if s.calls[c.slot] != c {
		return false
	}
	delete(s.calls, c.slot)
	if c.cancel != nil {
		c.cancel()
	}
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
		c.err, c.lost = err, s.connected && s.totalCalls > 1
		go c.report()
	}
	clear(s.calls)
}
