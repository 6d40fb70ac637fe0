// Package forward sends questions to other resolvers, and reads the rules and
// the resolv.conf that say which.
//
// It chooses among a group's servers and hands back their replies as they came.
// Scrubbing, validation and caching are the caller's.
package forward

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Transport is the way to a server, named as the scheme of its URL.
type Transport string

// The transports.
const (
	Plain Transport = "" // UDP and TCP
	TLS   Transport = "tls"
	HTTPS Transport = "https"
	QUIC  Transport = "quic"
)

// An Endpoint is a server as it is configured.
type Endpoint struct {
	Host      string // an address or a name
	Port      uint16 // 0 means the transport's own
	Transport Transport
	Path      string // for HTTPS
}

var defaultPorts = map[Transport]uint16{Plain: 53, TLS: 853, HTTPS: 443, QUIC: 853}

func (e Endpoint) port() uint16 { return cmp.Or(e.Port, defaultPorts[e.Transport]) }

func (e Endpoint) encrypted() bool { return e.Transport != Plain }

func (e Endpoint) String() string {
	hostPort := net.JoinHostPort(e.Host, strconv.Itoa(int(e.port())))
	if e.encrypted() {
		return string(e.Transport) + "://" + hostPort + e.Path
	}
	return hostPort
}

// Options configures a Group.
type Options struct {
	Servers  []Endpoint
	Strategy Strategy      // "" means Ordered
	Timeout  time.Duration // for one attempt; 0 means the client's
	Retries  int           // further attempts at a server that gave no reply
	Validate bool          // the caller validates, so the servers should not hide bogus data
	Stub     bool          // the servers are authorities, and are not asked to recurse

	ServerName     string // expected in certificates; "" means each server's Host
	CAFile, CAPath string // trusted instead of the system's authorities
	Verify         bool
	Authorities    Authorities

	// Resolve finds the addresses of a server that is given by name. It must not ask this group.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Own reports whether we listen on an address. Such a server is never asked. It may be nil.
	Own func(netip.AddrPort) bool
}

// A Client reaches servers and knows their health; see upstream.Client.
type Client interface {
	upstream.Starter
	HealthOf(upstream.Server) upstream.Health
	Overdue(upstream.Server, upstream.Request) time.Duration
	Probe(upstream.Server)
}

// A Group is a set of servers that give the same answers. It is safe for concurrent use.
type Group struct {
	client  Client
	opts    Options
	roots   *x509.CertPool
	flags   wire.Flags
	members []*member
	fixed   []*target // all there are, if no member is given by name
	turn    atomic.Uint32
}

// NewGroup checks the options and loads the certificates. It sends nothing.
func NewGroup(client Client, opts Options) (*Group, error) {
	if len(opts.Servers) == 0 {
		return nil, errors.New("there are no servers to forward to")
	}
	opts.Strategy = cmp.Or(opts.Strategy, Ordered)
	if all := []Strategy{Ordered, RoundRobin, FastestResponse, LowestLatency, Parallel}; !slices.Contains(all, opts.Strategy) {
		return nil, fmt.Errorf("strategy %q is not one of %q", opts.Strategy, all)
	}
	roots, err := opts.Authorities.rootsFor(opts)
	if err != nil {
		return nil, err
	}
	opts.Authorities = nil // or a group that stays would keep all of them
	g := &Group{client: client, opts: opts, roots: roots, flags: wire.RD}
	if opts.Stub {
		g.flags = 0
	} else if opts.Validate {
		g.flags |= wire.CD
	}
	for _, endpoint := range opts.Servers {
		m, err := newMember(g, endpoint, serverFor(endpoint, opts, roots))
		if err != nil {
			return nil, fmt.Errorf("server %s: %w", endpoint, err)
		}
		g.members = append(g.members, m)
	}
	if !slices.ContainsFunc(g.members, func(m *member) bool { return m.named }) {
		g.fixed, _ = g.knownTargets()
	}
	return g, nil
}

// SameAs reports whether g can stand in for other, and so keep its connections
// and what it knows of its servers. Options.Resolve and Own are not compared.
func (g *Group) SameAs(other *Group) bool {
	a, b := g.opts, other.opts
	a.Resolve, a.Own, b.Resolve, b.Own = nil, nil, nil, nil
	return g.client == other.client && reflect.DeepEqual(a, b) && g.roots.Equal(other.roots)
}

// String lists the servers, and the strategy if there is a choice.
func (g *Group) String() string {
	names := make([]string, len(g.members))
	for i, m := range g.members {
		names[i] = m.String()
	}
	if len(names) == 1 {
		return names[0]
	}
	return fmt.Sprintf("%s (%s)", strings.Join(names, ", "), g.opts.Strategy)
}

// ServerStatus describes one address of a server.
type ServerStatus struct {
	Server   string         // as configured
	Addr     netip.AddrPort // zero while a name has no address
	State    upstream.State
	RTT      time.Duration // smoothed; 0 if never measured
	Queries  uint64        // attempts
	Failures uint64        // attempts that ended in an error, or in a code such as SERVFAIL
}

// Status describes the servers in their configured order.
func (g *Group) Status() []ServerStatus {
	var all []ServerStatus
	for _, m := range g.members {
		targets, err := m.known()
		if len(targets) == 0 {
			status := ServerStatus{Server: m.String()}
			if err != nil {
				status.State = upstream.Unusable
			}
			all = append(all, status)
		}
		for _, t := range targets {
			health := g.client.HealthOf(t.Server)
			all = append(all, ServerStatus{m.String(), t.Addr, health.State, health.RTT, t.queries.Load(), t.failures.Load()})
		}
	}
	return all
}
