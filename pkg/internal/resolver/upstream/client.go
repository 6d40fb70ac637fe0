// Package upstream asks other DNS servers over UDP, TCP, TLS, HTTPS and QUIC,
// and remembers how fast and how healthy each one is.
//
// A message that it returns is whole, and came from the address that was asked
// with the query's ID and question. What the message says is for the caller to
// check. All methods are safe for concurrent use.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Options configures a Client. Sizes and the timeout have defaults.
type Options struct {
	// Sources are the addresses to send from. If there are any, a family that
	// has none among them is not used.
	Sources    []netip.Addr
	IPv4, IPv6 bool
	EDNSSize   uint16        // advertised to servers
	MaxUDPSize int           // a longer reply is fetched over TCP
	Timeout    time.Duration // longest wait for one server
	Panics     *logging.PanicCounter
}

// A Server is an address and a transport. Connections are shared between Servers
// that are equal, so keep one TLS configuration for each. Sessions are resumed
// if it has a ClientSessionCache.
type Server struct {
	Addr netip.AddrPort
	TLS  *tls.Config // nil for UDP and TCP
	URL  string      // with TLS: ask over HTTPS. The URL's host is sent, but never looked up
	QUIC bool        // with TLS: ask over QUIC
}

func (s Server) multiplexed() bool { return s.QUIC || s.URL != "" }

// streamName names the transport of the server's connections.
func (s Server) streamName() string {
	switch {
	case s.QUIC:
		return "QUIC"
	case s.URL != "":
		return "HTTPS"
	case s.TLS != nil:
		return "TLS"
	}
	return "TCP"
}

// A Request is one question to one server.
type Request struct {
	Question wire.Question
	Flags    wire.Flags
	Subnet   wire.Subnet   // of the client, if the server is to know
	Timeout  time.Duration // longest wait; 0 means the client's
	// FullTimeout waits the whole Timeout, and repeats the query meanwhile. Otherwise
	// the wait ends when a reply is overdue by the measured round trip.
	FullTimeout bool
	// MaxSends, if not 0, takes the place of the constant of that name.
	MaxSends int
}

// A Client holds the sockets, the connections and what is known about servers.
type Client struct {
	opts               Options
	sources            []netip.Addr
	sources4, sources6 []int // indexes of sources; empty if the family is off
	pollers            []*poller
	buffers            sync.Pool // of *[]byte; held only while reading
	streams            *streamPool
	servers            *serverTable
	quicServers        *serverTable  // apart: QUIC shares port 853 with TLS, and a firewall may pass only one
	probes             chan struct{} // a token for each probe under way
	ctx                context.Context
	cancel             context.CancelFunc
}

const (
	defaultEDNSSize   = 1232
	defaultMaxUDPSize = 4096
	defaultTimeout    = 5 * time.Second
)

var (
	errClosed    = errors.New("the resolver is shutting down")
	errFamilyOff = errors.New("its address family is off (see upstream_ipv4, upstream_ipv6 and outgoing_ip)")
)

// New returns a Client. It fails if a source address is not one of this host's.
func New(opts Options) (*Client, error) {
	opts.EDNSSize = cmp.Or(opts.EDNSSize, defaultEDNSSize)
	opts.MaxUDPSize = max(cmp.Or(opts.MaxUDPSize, defaultMaxUDPSize), wire.MinUDPSize)
	opts.Timeout = cmp.Or(opts.Timeout, defaultTimeout)
	c := &Client{
		opts: opts, probes: make(chan struct{}, maxProbes),
		servers: lru.New[netip.AddrPort, serverState](maxServers), quicServers: lru.New[netip.AddrPort, serverState](maxQUICServers),
	}
	if err := c.sortSources(); err != nil {
		return nil, err
	}
	c.buffers.New = func() any { return new(make([]byte, opts.MaxUDPSize)) }
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.streams = &streamPool{ctx: c.ctx, limit: shareOfFiles(8, maxStreams), panics: opts.Panics, all: map[*stream]struct{}{}, shared: map[Server]*stream{}}
	const filesPerPoller = 64
	count := shareOfFiles(filesPerPoller, uint64(runtime.GOMAXPROCS(0)))
	for range count {
		p, err := newPoller(c.sources, count)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("watch upstream sockets: %w", err)
		}
		c.pollers = append(c.pollers, p)
	}
	return c, nil
}

func (c *Client) sortSources() error {
	sources := c.opts.Sources
	if len(sources) == 0 {
		sources = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	}
	for _, source := range sources {
		switch source = source.Unmap(); {
		case source.Is4() && c.opts.IPv4:
			c.sources4 = append(c.sources4, len(c.sources))
		case source.Is6() && c.opts.IPv6:
			c.sources6 = append(c.sources6, len(c.sources))
		default:
			continue
		}
		c.sources = append(c.sources, source)
		if source.IsUnspecified() {
			continue
		}
		s, err := openSocket(source)
		if err != nil {
			return fmt.Errorf("send from %s: %w (outgoing_ip takes addresses of this host; see `ip address`)", source, err)
		}
		s.close()
	}
	if len(c.sources) == 0 {
		return errors.New("no address to send queries from: upstream_ipv4, upstream_ipv6 and outgoing_ip together leave no family")
	}
	return nil
}

// Close ends all exchanges and releases the sockets.
func (c *Client) Close() {
	c.cancel()
	for _, p := range c.pollers {
		p.close()
	}
}

func (c *Client) poller() *poller { return c.pollers[rand.IntN(len(c.pollers))] }

// stateOf returns nil for a server that is unknown.
func (c *Client) stateOf(server Server) *serverState {
	return c.tableOf(server).Find(unmap(server.Addr))
}

func (c *Client) tableOf(server Server) *serverTable {
	if server.QUIC {
		return c.quicServers
	}
	return c.servers
}

// sourceFor draws the index of an address from which to reach addr.
func (c *Client) sourceFor(addr netip.Addr) (int, bool) {
	sources := c.sources6
	if addr.Is4() {
		sources = c.sources4
	}
	if len(sources) == 0 {
		return 0, false
	}
	return sources[rand.IntN(len(sources))], true
}

// unmap gives an IPv4 server one spelling, so that ::ffff:0:0/96 is no way around a family that is off.
func unmap(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
