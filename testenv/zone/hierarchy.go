package zone

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/miekg/dns"
)

// A Hierarchy is a DNS tree of its own: zones from the root down, and their servers.
type Hierarchy struct {
	Log Log // the queries that all of its servers saw

	mu           sync.Mutex
	zones        map[string]*Zone
	delegates    map[string][]*Server // by origin
	servers      []*Server
	byAddr       map[netip.Addr]*Server
	last4, last6 netip.Addr
	watchers     []func(*Server)
}

// NewHierarchy returns a tree that has only a root zone, signed as options say.
func NewHierarchy(root Options) *Hierarchy {
	h := &Hierarchy{
		zones:     map[string]*Zone{},
		delegates: map[string][]*Server{},
		byAddr:    map[netip.Addr]*Server{},
		last4:     netip.MustParseAddr("198.18.0.0"),
		last6:     netip.MustParseAddr("2001:db8:53::"),
	}
	h.Add(".", "", root)
	return h
}

// Add builds a zone as [New] does, puts it on the servers and delegates it from
// the closest zone above: NS, glue and, if it is signed, DS. Add parents first.
//
// With no servers the zone gets a new one, "ns" under its origin. A server that
// is named inside another delegation has no glue. The child lists the same
// servers as the parent, unless text has NS records of its own.
func (h *Hierarchy) Add(origin, text string, options Options, servers ...*Server) *Zone {
	z := New(origin, text, options)
	if len(servers) == 0 {
		servers = []*Server{h.newServer(under("ns", z.origin), nil)}
	}
	var nsText strings.Builder
	for _, s := range servers {
		fmt.Fprintln(&nsText, z.origin, "NS", s.Name)
	}
	if z.defaultNS {
		z.Replace(nsText.String())
	}
	h.insert(z, servers)
	if z.origin == "." {
		return z
	}

	above := h.ZoneOf(parent(z.origin))
	above.Replace(nsText.String())
	for _, s := range servers {
		if dns.IsSubDomain(z.origin, s.Name) {
			above.AddRecords(s.addressRecords()...)
		}
	}
	h.UpdateDS(z)
	return z
}

func (h *Hierarchy) insert(z *Zone, servers []*Server) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for origin := range h.zones {
		if dns.IsSubDomain(z.origin, origin) {
			panic(fmt.Sprintf("zone: cannot add %s: the hierarchy already has %s", z.origin, origin))
		}
	}
	h.zones[z.origin], h.delegates[z.origin] = z, servers
	for _, s := range h.servers {
		if dns.IsSubDomain(z.origin, s.Name) {
			z.AddRecords(s.addressRecords()...)
		}
	}
	for _, s := range servers {
		s.AddZone(z)
	}
}

// UpdateDS makes the parent's DS records those of z's present keys.
func (h *Hierarchy) UpdateDS(z *Zone) {
	if z.origin == "." {
		panic("zone: the root has no parent to hold a DS")
	}
	above, records := h.ZoneOf(parent(z.origin)), z.DS()
	above.change(func() {
		above.remove(z.origin, dns.TypeDS)
		above.add(records)
	})
}

// NewServer returns a server with no zones, and publishes its addresses under
// name. Without addrs it gets an IPv4 and an IPv6 address from [Hierarchy.NewAddrs].
func (h *Hierarchy) NewServer(name string, addrs ...netip.Addr) *Server {
	s := h.newServer(name, addrs)
	h.ZoneOf(s.Name).AddRecords(s.addressRecords()...)
	return s
}

func (h *Hierarchy) newServer(name string, addrs []netip.Addr) *Server {
	s := NewServer()
	s.Name, s.Addrs, s.treeLog = canonical(name), addrs, &h.Log
	if len(addrs) == 0 {
		v4, v6 := h.NewAddrs()
		s.Addrs = []netip.Addr{v4, v6}
	}

	h.mu.Lock()
	h.servers = append(h.servers, s)
	for _, addr := range s.Addrs {
		h.byAddr[addr] = s
	}
	watchers := h.watchers
	h.mu.Unlock()

	for _, watch := range watchers {
		watch(s)
	}
	return s
}

// NewAddrs hands out unused addresses, from 198.18.0.0/15 and 2001:db8:53::/64.
func (h *Hierarchy) NewAddrs() (v4, v6 netip.Addr) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last4, h.last6 = h.last4.Next(), h.last6.Next()
	return h.last4, h.last6
}

// EachServer calls f for every server that the hierarchy has, and for each later one.
func (h *Hierarchy) EachServer(f func(*Server)) {
	h.mu.Lock()
	h.watchers = append(h.watchers, f)
	servers := h.servers
	h.mu.Unlock()
	for _, s := range servers {
		f(s)
	}
}

// ZoneOf returns the zone that name is in, or is the origin of.
func (h *Hierarchy) ZoneOf(name string) *Zone {
	h.mu.Lock()
	defer h.mu.Unlock()
	return closest(h.zones, canonical(name))
}

// ServersOf returns the servers that the zone of name was delegated to.
func (h *Hierarchy) ServersOf(name string) []*Server {
	origin := h.ZoneOf(name).origin
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.delegates[origin])
}

// ServerOf returns the first of [Hierarchy.ServersOf].
func (h *Hierarchy) ServerOf(name string) *Server { return h.ServersOf(name)[0] }

// ServerAt returns the server that has addr, or nil.
func (h *Hierarchy) ServerAt(addr netip.Addr) *Server {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.byAddr[addr.Unmap()]
}

// RootAddrs returns the root server's addresses, IPv4 first.
func (h *Hierarchy) RootAddrs() []netip.Addr { return slices.Clone(h.ServerOf(".").Addrs) }

// RootHints returns the root server's NS and address records, as a hints file.
func (h *Hierarchy) RootHints() string {
	s := h.ServerOf(".")
	return format(append(Parse(".", ". NS "+s.Name), s.addressRecords()...))
}

// TrustAnchors returns the root's present DS records, as text.
func (h *Hierarchy) TrustAnchors() []string {
	anchors := []string{}
	for _, ds := range h.ZoneOf(".").DS() {
		anchors = append(anchors, strings.ReplaceAll(ds.String(), "\t", " "))
	}
	return anchors
}

// Exchange sends a packed query to addr in memory, and returns the first message
// that comes back. If none does it waits for ctx to end, as a client would.
// Where no server has addr, the error is syscall.EHOSTUNREACH.
func (h *Hierarchy) Exchange(ctx context.Context, addr netip.Addr, tcp bool, query []byte) ([]byte, error) {
	s := h.ServerAt(addr)
	if s == nil {
		return nil, fmt.Errorf("no server at %v: %w", addr, syscall.EHOSTUNREACH)
	}
	if packets := s.Handle(ctx, Query{TCP: tcp, To: addr}, query); len(packets) > 0 {
		return packets[0], nil
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

func (s *Server) addressRecords() []dns.RR {
	var records []dns.RR
	for _, addr := range s.Addrs {
		if addr.Is4() {
			records = append(records, &dns.A{Hdr: header(s.Name, dns.TypeA, DefaultTTL), A: addr.AsSlice()})
		} else {
			records = append(records, &dns.AAAA{Hdr: header(s.Name, dns.TypeAAAA, DefaultTTL), AAAA: addr.AsSlice()})
		}
	}
	return records
}
