package testenv

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// The devices of a network.
const (
	ClientDevice  = "client0"
	EdgeDevice    = "edge0" // faces the client: the one to attach XDP to
	UplinkDevice  = "uplink0"
	ServersDevice = "servers0"
)

// The addresses of a network, which are the same in every one.
var (
	Edge4 = netip.MustParseAddr("10.53.0.1")
	Edge6 = netip.MustParseAddr("fd53::1")

	// Clients4 and Clients6 are the client host's. Queries come from the first.
	Clients4 = parseAddrs("10.53.0.10", "10.53.0.11", "10.53.0.12", "10.53.0.13")
	Clients6 = parseAddrs("fd53::10", "fd53::11", "fd53::12", "fd53::13")

	// Denied4 and Denied6 are the client host's too, but outside the default access list.
	Denied4 = netip.MustParseAddr("203.0.113.9")
	Denied6 = netip.MustParseAddr("2001:db8:c::9")

	// Uplink4 and Uplink6 are where name servers see the edge's queries come from.
	Uplink4 = netip.MustParseAddr("10.54.0.1")
	Uplink6 = netip.MustParseAddr("fd54::1")
)

// A family is the set of addresses for IPv4 or IPv6. The servers host follows the uplink.
type family struct {
	edge, denied, uplink netip.Addr
	clients              []netip.Addr
	subnetBits           int
}

var families = []family{
	{Edge4, Denied4, Uplink4, Clients4, 24},
	{Edge6, Denied6, Uplink6, Clients6, 64},
}

func (f family) defaultRoute() netip.Prefix { return netip.PrefixFrom(f.edge, 0).Masked() }

// A Network is three hosts and a DNS hierarchy. No host forwards packets, and
// whatever the edge sends to an address that nobody has is lost in silence.
type Network struct {
	Client, Edge, Servers *Host

	// Tree is served on the servers host, with all that is added to it later.
	Tree *zone.Hierarchy

	// Dir is a temporary folder that goes with the network.
	Dir string

	mu         sync.Mutex
	listeners  map[*zone.Server][]*zone.Listener
	unreported []error // from serving a server that Tree gained
}

// NewNetwork builds the hosts and starts tree's servers.
func NewNetwork(tree *zone.Hierarchy) (*Network, error) {
	n := &Network{Tree: tree, listeners: map[*zone.Server][]*zone.Listener{}}
	if err := inOrder(n.makeDir, n.makeHosts, n.connectHosts, n.serveTree); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Network) makeDir() (err error) {
	n.Dir, err = publicTempDir("", "shortstop")
	return err
}

// publicTempDir makes a temporary folder that a daemon can read even if it is not root.
func publicTempDir(parent, name string) (string, error) {
	dir, err := os.MkdirTemp(parent, name+"-")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

func (n *Network) makeHosts() (err error) {
	for name, host := range map[string]**Host{"client": &n.Client, "edge": &n.Edge, "servers": &n.Servers} {
		if *host, err = NewHost(name); err != nil {
			return err
		}
	}
	return nil
}

func (n *Network) connectHosts() error {
	return inOrder(
		func() error { return n.Edge.Connect(EdgeDevice, n.Client, ClientDevice) },
		func() error { return n.Edge.Connect(UplinkDevice, n.Servers, ServersDevice) },
		func() error { return n.Client.SetGRO(ClientDevice, true) },
		func() error { return errors.Join(n.assign(families[0]), n.assign(families[1])) },
		n.ConnectUplink,
	)
}

func (n *Network) assign(f family) error {
	subnet := func(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, f.subnetBits) }
	errs := []error{
		n.Edge.AddAddr(EdgeDevice, subnet(f.edge)),
		n.Edge.AddAddr(UplinkDevice, subnet(f.uplink)),
		n.Edge.addRoute(hostPrefix(f.denied), f.clients[0]),
		n.Servers.AddAddr(ServersDevice, subnet(f.uplink.Next())),
		n.Servers.addRoute(f.defaultRoute(), f.uplink),
		n.Client.AddLocalAddrs(f.denied),
	}
	// A program that binds no source gets the oldest IPv4 address, but the newest IPv6 one.
	clients := slices.Clone(f.clients)
	if f.edge.Is6() {
		slices.Reverse(clients)
	}
	for _, addr := range clients {
		errs = append(errs, n.Client.AddAddr(ClientDevice, subnet(addr)))
	}
	return errors.Join(append(errs, n.Client.addRoute(f.defaultRoute(), f.edge))...)
}

// DisconnectUplink leaves the edge with no route to any name server.
func (n *Network) DisconnectUplink() (err error) {
	for _, f := range families {
		err = errors.Join(err, n.Edge.Netlink.RouteDel(route(f.defaultRoute(), f.uplink.Next())))
	}
	return n.Edge.wrap("cut the uplink", err)
}

// ConnectUplink undoes [Network.DisconnectUplink].
func (n *Network) ConnectUplink() (err error) {
	for _, f := range families {
		err = errors.Join(err, n.Edge.addRoute(f.defaultRoute(), f.uplink.Next()))
	}
	return err
}

func (n *Network) serveTree() error {
	n.Tree.EachServer(func(s *zone.Server) {
		err := n.StartServer(s)
		n.mu.Lock()
		defer n.mu.Unlock()
		n.unreported = append(n.unreported, err)
	})
	return n.report()
}

func (n *Network) report() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	err := errors.Join(n.unreported...)
	n.unreported = nil
	return err
}

// StartServer serves s at port 53 of its addresses. For the servers of Tree
// this happens by itself, so it is needed only after [Network.StopServer].
func (n *Network) StartServer(s *zone.Server) error {
	for _, addr := range s.Addrs {
		if _, err := n.serve(s, netip.AddrPortFrom(addr, dnsPort), s.Listen); err != nil {
			return err
		}
	}
	return nil
}

// StartPrivateZone serves an unsigned zone at a new address, to which no delegation leads.
func (n *Network) StartPrivateZone(origin, text string) (*zone.Server, error) {
	s := zone.NewServer(zone.New(origin, text, zone.Options{Unsigned: true}))
	addr, _ := n.Tree.NewAddrs()
	s.Addrs = []netip.Addr{addr}
	return s, n.StartServer(s)
}

// StartTLSServer serves s over TLS at port 853 of addr, on the servers host.
func (n *Network) StartTLSServer(s *zone.Server, addr netip.Addr, cert *Certificate) (*zone.Listener, error) {
	return n.serve(s, netip.AddrPortFrom(addr, dotPort), func(at netip.AddrPort) (*zone.Listener, error) {
		return s.ListenTLS(at, cert.TLS)
	})
}

func (n *Network) serve(s *zone.Server, at netip.AddrPort, listen func(netip.AddrPort) (*zone.Listener, error)) (*zone.Listener, error) {
	if err := n.Servers.AddLocalAddrs(at.Addr()); err != nil {
		return nil, err
	}
	listener, err := On(n.Servers, func() (*zone.Listener, error) { return listen(at) })
	if err != nil {
		return nil, fmt.Errorf("start server %s: %w", s.Name, err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listeners[s] = append(n.listeners[s], listener)
	return listener, nil
}

// StopServer closes the sockets of s, so that queries meet "port unreachable".
// For a server that stays silent instead, use the hook [zone.Drop].
func (n *Network) StopServer(s *zone.Server) {
	n.mu.Lock()
	listeners := n.listeners[s]
	delete(n.listeners, s)
	n.mu.Unlock()
	for _, listener := range listeners {
		listener.Close()
	}
}

// Close ends all programs and servers and removes Dir. Its error includes any
// failure to serve a server that Tree gained along the way.
func (n *Network) Close() error {
	for _, host := range n.hosts() {
		host.Close()
	}
	n.mu.Lock()
	servers := slices.Collect(maps.Keys(n.listeners))
	n.mu.Unlock()
	for _, s := range servers {
		n.StopServer(s)
	}
	return errors.Join(n.report(), os.RemoveAll(n.Dir))
}

// hosts returns the hosts that exist, which is all of them unless building failed.
func (n *Network) hosts() []*Host {
	return slices.DeleteFunc([]*Host{n.Client, n.Edge, n.Servers}, func(h *Host) bool { return h == nil })
}

func parseAddrs(texts ...string) []netip.Addr {
	addrs := make([]netip.Addr, len(texts))
	for i, text := range texts {
		addrs[i] = netip.MustParseAddr(text)
	}
	return addrs
}
