package listen

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// One address may hold this share of the connections, or this many if that is
// more. A whole office may be behind it.
const (
	clientShare  = 16
	minPerClient = 64
)

// EncryptedSettings are the options of an Encrypted that can change while it serves.
type EncryptedSettings struct {
	CertFile, KeyFile string        // watched for changes
	Timeout           time.Duration // for an idle connection, a handshake, and a client that is slow to send or to read
	MaxConnections    int           // over all transports
}

// EncryptedOptions configures an Encrypted. Port 0 picks a free one.
type EncryptedOptions struct {
	EncryptedSettings
	DoT, DoH, DoQ []netip.AddrPort // each of DoH is for TCP and, with HTTP/3, UDP

	Gate   *admit.Gate
	Logger *slog.Logger // may be nil
}

// An Encrypted serves DNS over TLS, HTTPS and QUIC. All methods are safe for concurrent use.
type Encrypted struct {
	*service
	cert       certificate
	addrs      map[wire.Transport][]netip.AddrPort
	sockets    []io.Closer
	launches   []func()     // each starts to accept on one socket
	unverified atomic.Int32 // QUIC handshakes whose source may be forged
}

// BindEncrypted loads the certificate and binds every address, or none.
func BindEncrypted(opts EncryptedOptions) (*Encrypted, error) {
	e := &Encrypted{service: newService(opts.Gate, opts.Logger), addrs: map[wire.Transport][]netip.AddrPort{}}
	e.cert.log = e.Log
	if err := e.Configure(opts.EncryptedSettings); err != nil {
		return nil, err
	}
	for _, kind := range []struct {
		name      string
		transport wire.Transport
		addrs     []netip.AddrPort
		bind      func(netip.AddrPort) (netip.AddrPort, error)
	}{{"TLS", wire.TLS, opts.DoT, e.bindDoT}, {"HTTPS", wire.HTTPS, opts.DoH, e.bindDoH}, {"QUIC", wire.QUIC, opts.DoQ, e.bindDoQ}} {
		for _, addr := range distinct(kind.addrs) {
			bound, err := kind.bind(addr)
			if err != nil {
				return nil, errors.Join(fmt.Errorf("DNS over %s: %w", kind.name, err), e.Close())
			}
			e.addrs[kind.transport] = append(e.addrs[kind.transport], bound)
		}
	}
	return e, nil
}

// Configure puts settings in force, unless they name new files without a good
// certificate. No open connection is closed to meet a lower limit.
func (e *Encrypted) Configure(settings EncryptedSettings) error {
	if err := e.cert.use(settings.CertFile, settings.KeyFile); err != nil {
		return err
	}
	e.Conns.limits.Store(&connLimits{settings.Timeout, settings.MaxConnections, max(settings.MaxConnections/clientShare, minPerClient)})
	return nil
}

func (e *Encrypted) bindDoT(addr netip.AddrPort) (netip.AddrPort, error) {
	listener, err := bindTCP(addr)
	if err != nil {
		return addr, err
	}
	e.addTLS(listener, wire.TLS, e.cert.config("dot"), func(c *tcpConn, _ string) { c.ServeMessages() })
	return withPortOf(listener, addr), nil
}

func (e *Encrypted) bindDoH(addr netip.AddrPort) (netip.AddrPort, error) {
	listener, err := bindTCP(addr)
	if err != nil {
		return addr, err
	}
	bound := withPortOf(listener, addr)
	if _, err := e.bindQUIC(bound, wire.HTTPS); err != nil {
		_ = listener.Close()
		if addr.Port() == 0 && errors.Is(err, unix.EADDRINUSE) {
			return e.bindDoH(addr)
		}
		return addr, err
	}
	altSvc := fmt.Sprintf(`h3=":%d"`, bound.Port())
	e.addTLS(listener, wire.HTTPS, e.cert.config("h2", "http/1.1"), func(c *tcpConn, protocol string) {
		if protocol == "h2" {
			serveHTTP2(c, altSvc)
		} else {
			serveHTTP1(c, altSvc)
		}
	})
	return bound, nil
}

func (e *Encrypted) bindDoQ(addr netip.AddrPort) (netip.AddrPort, error) {
	return e.bindQUIC(addr, wire.QUIC)
}

// addTLS has serve called for each connection whose handshake succeeds. Until
// then a connection counts as idle: it can be evicted, and its time is running.
func (e *Encrypted) addTLS(listener *net.TCPListener, transport wire.Transport, config *tls.Config, serve func(c *tcpConn, protocol string)) {
	e.sockets = append(e.sockets, listener)
	shakeHands := func(c *tcpConn) {
		secure := tls.Server(c.Stream, config)
		_ = c.conn.SetWriteDeadline(time.Now().Add(c.Timeout())) // fails only if the handshake will
		if secure.Handshake() == nil {
			c.Stream = secure
			serve(c, secure.ConnectionState().NegotiatedProtocol)
		}
	}
	e.launches = append(e.launches, func() { e.Workers.Go(func() { e.accept(listener, transport, shakeHands) }) })
}

// Serve starts to answer queries with handler, and returns. Only its first call counts.
func (e *Encrypted) Serve(handler Handler) {
	e.Start(handler, func() {
		e.Workers.Go(func() { e.cert.watch(e.Done) })
		for _, launch := range e.launches {
			launch()
		}
	})
}

// Addrs returns the addresses that are bound for a transport.
func (e *Encrypted) Addrs(transport wire.Transport) []netip.AddrPort {
	return slices.Clone(e.addrs[transport])
}

// Close closes every socket and connection. The replies of resolutions under way are discarded.
func (e *Encrypted) Close() error { return e.Stop(e.sockets) }

// EncryptedStats holds the counters of an Encrypted.
type EncryptedStats struct {
	Queries uint64
	Open    int    // connections now
	Refused uint64 // new connections closed at a limit
	Evicted uint64 // idle connections closed to make room
	Panics  uint64
}

// Stats reads the counters.
func (e *Encrypted) Stats() EncryptedStats {
	conns := e.Conns.Stats()
	return EncryptedStats{conns.TCPQueries, conns.TCPOpen, conns.TCPRefused, conns.TCPEvicted, e.Handler.Panics.Load()}
}
