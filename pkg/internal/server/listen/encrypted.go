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
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doq"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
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
	CertFile, KeyFile string        // watched for changes; without them, only DoHPlain can be served
	Timeout           time.Duration // for an idle connection, a handshake, and a client that is slow to send or to read
	MaxConnections    int           // over all transports
	session.ClientSettings
}

// EncryptedOptions configures an Encrypted. Port 0 picks a free one.
type EncryptedOptions struct {
	EncryptedSettings
	DoT, DoH, DoQ []netip.AddrPort // each of DoH is for TCP and, with HTTP/3, UDP
	DoHPlain      []netip.AddrPort // without TLS, for a proxy that has ended it

	Gate   *admit.Gate
	Logger *slog.Logger // may be nil
}

// An Encrypted serves DNS over TLS, HTTPS and QUIC. All methods are safe for concurrent use.
type Encrypted struct {
	service    *session.Service
	cert       certificate
	addrs      map[wire.Transport][]netip.AddrPort
	plainAddrs []netip.AddrPort
	needsCert  bool
	sockets    []io.Closer
	launches   []func()     // each starts to accept on one socket
	unverified atomic.Int32 // QUIC handshakes whose source may be forged
}

// BindEncrypted loads the certificate and binds every address, or none.
func BindEncrypted(opts EncryptedOptions) (*Encrypted, error) {
	e := &Encrypted{service: session.NewService(opts.Gate, opts.Logger), addrs: map[wire.Transport][]netip.AddrPort{}}
	e.cert.log, e.needsCert = e.service.Log, len(opts.DoT)+len(opts.DoH)+len(opts.DoQ) > 0
	if err := e.Configure(opts.EncryptedSettings); err != nil {
		return nil, err
	}
	for _, kind := range []struct {
		name      string
		transport wire.Transport
		addrs     []netip.AddrPort
		bind      func(netip.AddrPort) (netip.AddrPort, error)
	}{{"TLS", wire.TLS, opts.DoT, e.bindDoT}, {"HTTPS", wire.HTTPS, opts.DoH, e.bindDoH}, {"QUIC", wire.QUIC, opts.DoQ, e.bindDoQ}} {
		for _, addr := range bind.Distinct(kind.addrs) {
			bound, err := kind.bind(addr)
			if err != nil {
				return nil, errors.Join(fmt.Errorf("DNS over %s: %w", kind.name, err), e.Close())
			}
			e.addrs[kind.transport] = append(e.addrs[kind.transport], bound)
		}
	}
	for _, addr := range bind.Distinct(opts.DoHPlain) {
		listener, err := bind.TCP(addr)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("DNS over HTTP: %w", err), e.Close())
		}
		e.addTCP(listener, wire.HTTPS, doh.ServePlain)
		e.plainAddrs = append(e.plainAddrs, bind.WithPortOf(listener, addr))
	}
	return e, nil
}

// Configure puts settings in force, unless they name new files without a good
// certificate. No open connection is closed to meet a lower limit.
func (e *Encrypted) Configure(settings EncryptedSettings) error {
	// Listeners that have left the config stay until a restart, and keep their certificate.
	if e.needsCert && (settings.CertFile != "" && settings.KeyFile != "" || e.cert.pair.Load() == nil) {
		if err := e.cert.use(settings.CertFile, settings.KeyFile); err != nil {
			return err
		}
	}
	e.service.Clients.Store(&settings.ClientSettings)
	e.service.Conns.SetLimits(settings.Timeout, settings.MaxConnections, max(settings.MaxConnections/clientShare, minPerClient))
	return nil
}

func (e *Encrypted) bindDoT(addr netip.AddrPort) (netip.AddrPort, error) {
	listener, err := bind.TCP(addr)
	if err != nil {
		return addr, err
	}
	e.addTLS(listener, wire.TLS, e.cert.config("dot"), func(c *tcp.Conn, _ string) { c.ServeMessages() })
	return bind.WithPortOf(listener, addr), nil
}

func (e *Encrypted) bindDoH(addr netip.AddrPort) (netip.AddrPort, error) {
	listener, err := bind.TCP(addr)
	if err != nil {
		return addr, err
	}
	bound := bind.WithPortOf(listener, addr)
	if _, err := e.bindQUIC(bound, doh.HTTP3); err != nil {
		_ = listener.Close()
		if addr.Port() == 0 && errors.Is(err, unix.EADDRINUSE) {
			return e.bindDoH(addr)
		}
		return addr, err
	}
	altSvc := fmt.Sprintf(`h3=":%d"`, bound.Port())
	e.addTLS(listener, wire.HTTPS, e.cert.config("h2", "http/1.1"), func(c *tcp.Conn, protocol string) {
		if protocol == "h2" {
			doh.ServeHTTP2(c, altSvc)
		} else {
			doh.ServeHTTP1(c, altSvc)
		}
	})
	return bound, nil
}

func (e *Encrypted) bindDoQ(addr netip.AddrPort) (netip.AddrPort, error) {
	return e.bindQUIC(addr, doq.DoQ)
}

func (e *Encrypted) bindQUIC(addr netip.AddrPort, protocol doq.Protocol) (netip.AddrPort, error) {
	endpoint, err := doq.Listen(e.service, addr, protocol, e.cert.config(protocol.ALPN), &e.unverified)
	if err != nil {
		return addr, err
	}
	e.sockets, e.launches = append(e.sockets, endpoint), append(e.launches, endpoint.Serve)
	return netip.AddrPortFrom(addr.Addr(), endpoint.Port()), nil
}

// addTLS has serve called for each connection whose handshake succeeds.
func (e *Encrypted) addTLS(listener *net.TCPListener, transport wire.Transport, config *tls.Config, serve func(c *tcp.Conn, protocol string)) {
	e.addTCP(listener, transport, func(c *tcp.Conn) {
		if protocol, ok := c.Handshake(config); ok {
			serve(c, protocol)
		}
	})
}

func (e *Encrypted) addTCP(listener *net.TCPListener, transport wire.Transport, serve func(*tcp.Conn)) {
	e.sockets = append(e.sockets, listener)
	e.launches = append(e.launches, func() { e.service.Workers.Go(func() { tcp.Accept(e.service, listener, transport, serve) }) })
}

// Serve starts to answer queries with handler, and returns. Only its first call counts.
func (e *Encrypted) Serve(handler Handler) {
	e.service.Start(handler, func() {
		if e.needsCert {
			e.service.Workers.Go(func() { e.cert.watch(e.service.Done) })
		}
		for _, launch := range e.launches {
			launch()
		}
	})
}

// Addrs returns the addresses that are bound for a transport.
func (e *Encrypted) Addrs(transport wire.Transport) []netip.AddrPort {
	return slices.Clone(e.addrs[transport])
}

// PlainAddrs returns the addresses that are bound for DoH without TLS.
func (e *Encrypted) PlainAddrs() []netip.AddrPort { return slices.Clone(e.plainAddrs) }

// Close closes every socket and connection. The replies of resolutions under way are discarded.
func (e *Encrypted) Close() error { return e.service.Stop(e.sockets) }

// Stats reads the counters.
func (e *Encrypted) Stats() session.Stats { return e.service.Stats() }
