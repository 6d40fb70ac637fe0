package doq

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/ipv4"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// Past this many handshakes from addresses that may be forged, a client
	// must first show that it can receive, which costs it a round trip and us no state.
	maxUnverified = 64
	// quicWindow bounds the unread bytes of one connection.
	quicWindow = 128 << 10
	// HTTP/3 has a control stream and two for QPACK; the rest is for extensions.
	http3UniStreams = 8
)

var errTooManyConns = errors.New("too many connections")

// A quicConn is a client's QUIC connection, from its first packet on.
type quicConn struct {
	session
	ended  context.Context
	end    context.CancelFunc
	expiry *time.Timer // QUIC's own would let a client stay by sending PINGs

	AddrVerified  bool   // it is in the connSet
	handshakeDone func() // notes that the handshake is over; may be repeated
}

type quicConnKey struct{}

func (c *quicConn) SetExpiry(deadline time.Time) {
	if deadline.IsZero() {
		c.expiry.Stop()
	} else {
		c.expiry.Reset(time.Until(deadline))
	}
}

func (c *quicConn) PeerClosed() bool { return c.ended.Err() != nil }

func (c *quicConn) Abort() { c.end() }

// bindQUIC takes no 0-RTT data, so that no query can be replayed.
func (e *Encrypted) bindQUIC(addr netip.AddrPort, transport wire.Transport) (netip.AddrPort, error) {
	socket, err := net.ListenUDP(network(wire.UDP, addr), net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return addr, explain(wire.UDP, addr, err)
	}
	endpoint := &quic.Transport{
		Conn:                gatedSocket{socket, ipv4.NewPacketConn(socket), e.Gate},
		VerifySourceAddress: func(net.Addr) bool { return e.unverified.Load() >= maxUnverified },
		ConnContext: func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
			return e.welcomeQUIC(ctx, client, transport)
		},
	}
	protocol, uniStreams := "doq", int64(-1)
	if transport == wire.HTTPS {
		protocol, uniStreams = http3.NextProtoH3, http3UniStreams
	}
	listener, err := endpoint.Listen(e.cert.config(protocol), &quic.Config{
		GetConfigForClient: func(*quic.ClientInfo) (*quic.Config, error) { return e.quicConfig(uniStreams), nil },
	})
	if err != nil {
		return addr, errors.Join(explain(wire.UDP, addr, err), socket.Close())
	}
	var conns sync.WaitGroup // they need the socket to say goodbye
	e.launches = append(e.launches, func() { conns.Go(func() { e.acceptQUIC(listener, &conns) }) })
	e.sockets = append(e.sockets, listener, closerFunc(func() error { conns.Wait(); return endpoint.Close() }), socket)
	return netip.AddrPortFrom(addr.Addr(), socket.LocalAddr().(*net.UDPAddr).AddrPort().Port()), nil
}

func (e *Encrypted) quicConfig(uniStreams int64) *quic.Config {
	const longestResolution = 15 * time.Second // during which a client may well be silent
	return &quic.Config{
		HandshakeIdleTimeout:           e.Timeout() / 2, // a whole handshake may take twice that
		MaxIdleTimeout:                 max(e.Timeout(), longestResolution),
		MaxIncomingStreams:             maxOwed,
		MaxIncomingUniStreams:          uniStreams,
		InitialStreamReceiveWindow:     quicWindow,
		MaxStreamReceiveWindow:         quicWindow,
		InitialConnectionReceiveWindow: quicWindow,
		MaxConnectionReceiveWindow:     quicWindow,
	}
}

// welcomeQUIC runs before the handshake; ctx ends with the connection. An
// address that may be forged takes no place yet, lest it evict someone.
func (e *Encrypted) welcomeQUIC(ctx context.Context, client *quic.ClientInfo, transport wire.Transport) (context.Context, error) {
	c := &quicConn{AddrVerified: client.AddrVerified, handshakeDone: func() {}}
	c.ended, c.end = context.WithCancel(ctx)
	c.expiry = time.AfterFunc(e.Timeout(), c.end)
	c.Init(e.service, c, client.RemoteAddr.(*net.UDPAddr).AddrPort(), transport)
	if !client.AddrVerified {
		e.unverified.Add(1)
		c.handshakeDone = sync.OnceFunc(func() { e.unverified.Add(-1) })
	} else if !e.Conns.Add(&c.session) {
		c.expiry.Stop()
		return nil, errTooManyConns
	}
	context.AfterFunc(ctx, func() {
		c.handshakeDone()
		c.expiry.Stop()
		e.Conns.Remove(&c.session)
	})
	return context.WithValue(ctx, quicConnKey{}, c), nil
}

func (e *Encrypted) acceptQUIC(listener *quic.Listener, conns *sync.WaitGroup) {
	for {
		conn, err := listener.Accept(context.Background())
		if err != nil {
			if !e.Stopped() {
				e.Log.Error("no longer accepting QUIC connections", "address", listener.Addr(), "error", err)
			}
			return
		}
		conns.Go(func() { conn.Context().Value(quicConnKey{}).(*quicConn).serve(conn) })
	}
}

func (c *quicConn) serve(conn *quic.Conn) {
	serve, goodbye, overloaded := c.serveDoQ, quic.ApplicationErrorCode(doqNoError), quic.ApplicationErrorCode(doqExcessiveLoad)
	if c.From.Transport == wire.HTTPS {
		serve, goodbye, overloaded = c.serveHTTP3, quic.ApplicationErrorCode(http3.ErrCodeNoError), quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad)
	}
	if c.handshakeDone(); !c.AddrVerified && !c.Conns.Add(&c.session) {
		_ = conn.CloseWithError(overloaded, errTooManyConns.Error()) // never fails
		return
	}
	c.Workers.Go(func() {
		defer c.CloseOnPanic()
		serve(conn)
	})
	<-c.ended.Done()
	c.Conns.Remove(&c.session)
	_ = conn.CloseWithError(goodbye, "") // never fails
}

// A gatedSocket hides the packets of clients outside the access list, to whom
// quic-go would send a refusal.
type gatedSocket struct {
	*net.UDPConn
	batches *ipv4.PacketConn // reads either family
	gate    *admit.Gate
}

// ReadBatch is how quic-go reads. It skips empty datagrams.
func (s gatedSocket) ReadBatch(messages []ipv4.Message, flags int) (int, error) {
	n, err := s.batches.ReadBatch(messages, flags)
	for i := range n {
		if from, ok := messages[i].Addr.(*net.UDPAddr); !ok || !s.gate.Allowed(from.AddrPort().Addr()) {
			messages[i].N = 0
		}
	}
	return n, err
}
