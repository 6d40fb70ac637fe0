// Package doq serves DNS over QUIC (RFC 9250). Its Endpoint, which admits and
// limits QUIC connections, also carries HTTP/3.
package doq

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/net/ipv4"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// MaxUnverified bounds the handshakes from addresses that may be forged. Past it, a
	// client must first show that it can receive, which costs it a round trip and us no state.
	MaxUnverified = 64
	// quicWindow bounds the unread bytes of one connection.
	quicWindow = 128 << 10
)

var errTooManyConns = errors.New("too many connections")

// A Protocol is what an Endpoint speaks on its connections.
type Protocol struct {
	Transport              wire.Transport
	ALPN                   string
	UniStreams             int64 // that a client may open; -1 for none
	NoError, ExcessiveLoad quic.ApplicationErrorCode
	Serve                  func(*Conn, *quic.Conn)
}

// An Endpoint is a UDP socket that accepts QUIC connections.
type Endpoint struct {
	svc        *session.Service
	protocol   Protocol
	unverified *atomic.Int32
	socket     *net.UDPConn
	transport  *quic.Transport
	listener   *quic.Listener
	conns      sync.WaitGroup // they need the socket to send their close
}

// A Conn is a client's QUIC connection, from its first packet on.
type Conn struct {
	session.Session
	ended  context.Context
	end    context.CancelFunc
	expiry *time.Timer // QUIC's own would let a client stay by sending PINGs

	AddrVerified  bool   // by a Retry, so it is in the ConnLimiter before its handshake
	handshakeDone func() // notes that the handshake is over; may be repeated
}

type quicConnKey struct{}

// SetExpiry implements session.Conn.
func (c *Conn) SetExpiry(deadline time.Time) {
	if deadline.IsZero() {
		c.expiry.Stop()
	} else {
		c.expiry.Reset(time.Until(deadline))
	}
}

// PeerClosed implements session.Conn.
func (c *Conn) PeerClosed() bool { return c.ended.Err() != nil }

// Abort implements session.Conn.
func (c *Conn) Abort() { c.end() }

// Listen binds addr. It takes no 0-RTT data, so that no query can be replayed. All
// Endpoints count the handshakes whose source may be forged in one unverified.
func Listen(svc *session.Service, addr netip.AddrPort, protocol Protocol, config *tls.Config, unverified *atomic.Int32) (*Endpoint, error) {
	socket, err := net.ListenUDP(bind.Network(wire.UDP, addr), net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, bind.Explain(wire.UDP, addr, err)
	}
	e := &Endpoint{svc: svc, protocol: protocol, unverified: unverified, socket: socket}
	e.transport = &quic.Transport{
		Conn:                gatedSocket{socket, ipv4.NewPacketConn(socket), e},
		VerifySourceAddress: e.needsRetry,
		ConnContext:         e.newConn,
	}
	if e.listener, err = e.transport.Listen(config, &quic.Config{GetConfigForClient: e.quicConfig}); err != nil {
		return nil, errors.Join(bind.Explain(wire.UDP, addr, err), socket.Close())
	}
	return e, nil
}

// isForwarder reports whether addr is a trusted proxy, which need not be in the access list.
func (e *Endpoint) isForwarder(addr netip.Addr) bool {
	return e.protocol.Transport == wire.HTTPS && e.svc.Gate.MayForward(addr)
}

// needsRetry holds for all who are to be refused, lest a forged address draw a certificate.
func (e *Endpoint) needsRetry(from net.Addr) bool {
	addr := from.(*net.UDPAddr).AddrPort().Addr()
	return e.unverified.Load() >= MaxUnverified || e.svc.Gate.Peek(addr) != admit.Pass && !e.isForwarder(addr)
}

// Port returns the bound port.
func (e *Endpoint) Port() uint16 { return e.socket.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// Serve starts to accept connections, and returns.
func (e *Endpoint) Serve() { e.conns.Go(e.accept) }

// Close waits for the connections, which the Service must have closed.
func (e *Endpoint) Close() error {
	err := e.listener.Close()
	e.conns.Wait()
	return errors.Join(err, e.transport.Close(), e.socket.Close())
}

func (e *Endpoint) quicConfig(*quic.ClientInfo) (*quic.Config, error) {
	const longestResolution = 15 * time.Second // during which a client may well be silent
	return &quic.Config{
		HandshakeIdleTimeout:           e.svc.Timeout() / 2, // a whole handshake may take twice that
		MaxIdleTimeout:                 max(e.svc.Timeout(), longestResolution),
		MaxIncomingStreams:             session.MaxOutstanding,
		MaxIncomingUniStreams:          e.protocol.UniStreams,
		InitialStreamReceiveWindow:     quicWindow,
		MaxStreamReceiveWindow:         quicWindow,
		InitialConnectionReceiveWindow: quicWindow,
		MaxConnectionReceiveWindow:     quicWindow,
	}, nil
}

// newConn runs before the handshake; ctx ends with the connection. An
// address that may be forged is not counted yet, lest it evict someone.
func (e *Endpoint) newConn(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	c := &Conn{AddrVerified: client.AddrVerified, handshakeDone: func() {}}
	c.ended, c.end = context.WithCancel(ctx)
	c.expiry = time.AfterFunc(e.svc.Timeout(), c.end)
	c.Init(e.svc, c, client.RemoteAddr.(*net.UDPAddr).AddrPort(), e.protocol.Transport)
	if !client.AddrVerified {
		e.unverified.Add(1)
		c.handshakeDone = sync.OnceFunc(func() { e.unverified.Add(-1) })
	} else if !c.Enter() {
		c.expiry.Stop()
		return nil, errTooManyConns
	}
	context.AfterFunc(ctx, func() {
		c.handshakeDone()
		c.expiry.Stop()
		e.svc.Conns.Remove(&c.Session)
	})
	return context.WithValue(ctx, quicConnKey{}, c), nil
}

func (e *Endpoint) accept() {
	for {
		conn, err := e.listener.Accept(context.Background())
		if err != nil {
			if !e.svc.Stopped() {
				e.svc.Log.Error("no longer accepting QUIC connections", "address", e.listener.Addr(), "error", err)
			}
			return
		}
		e.conns.Go(func() { conn.Context().Value(quicConnKey{}).(*Conn).serve(conn, e.protocol) })
	}
}

func (c *Conn) serve(conn *quic.Conn, protocol Protocol) {
	if c.handshakeDone(); !c.AddrVerified && !c.Enter() {
		_ = conn.CloseWithError(protocol.ExcessiveLoad, errTooManyConns.Error()) // never fails
		return
	}
	c.SetServerName(conn.ConnectionState().TLS.ServerName)
	c.Workers.Go(func() {
		defer c.CloseOnPanic()
		protocol.Serve(c, conn)
	})
	<-c.ended.Done()
	c.Conns.Remove(&c.Session)
	_ = conn.CloseWithError(protocol.NoError, "") // never fails
}

// A gatedSocket hides the packets of clients that are to be dropped, to whom
// quic-go would send a refusal.
type gatedSocket struct {
	*net.UDPConn
	batches  *ipv4.PacketConn // reads either family
	endpoint *Endpoint
}

func (s gatedSocket) hides(addr netip.Addr) bool {
	return !s.endpoint.isForwarder(addr) && s.endpoint.svc.Gate.Connect(addr) == admit.Drop
}

// ReadBatch is how quic-go reads. It skips empty datagrams.
func (s gatedSocket) ReadBatch(messages []ipv4.Message, flags int) (int, error) {
	n, err := s.batches.ReadBatch(messages, flags)
	for i := range n {
		if from, ok := messages[i].Addr.(*net.UDPAddr); !ok || s.hides(from.AddrPort().Addr()) {
			messages[i].N = 0
		}
	}
	return n, err
}
