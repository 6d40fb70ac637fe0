package zone

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// udpSize is the largest datagram that a server sends of its own accord.
const udpSize = 4096

// A Server is an authoritative name server. With no hooks it is a correct one,
// and refuses questions outside its zones.
type Server struct {
	// Name and Addrs are set by [Hierarchy.NewServer], and do not change.
	Name  string
	Addrs []netip.Addr

	Log     Log
	treeLog *Log // the hierarchy's, if there is one

	mu    sync.Mutex
	zones map[string]*Zone
	hooks []Hook
}

// NewServer returns a server that is in no hierarchy.
func NewServer(zones ...*Zone) *Server {
	s := &Server{zones: map[string]*Zone{}}
	for _, z := range zones {
		s.AddZone(z)
	}
	return s
}

// AddZone starts serving z, in place of any zone with its origin.
func (s *Server) AddZone(z *Zone) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.zones[z.origin] = z
}

// RemoveZone stops serving a zone, which makes the server lame for it.
func (s *Server) RemoveZone(origin string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.zones, canonical(origin))
}

// Zones returns the zones being served, in no order.
func (s *Server) Zones() []*Zone {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.zones))
}

// SetHooks replaces the hooks, which run in order on every query. With none
// the server behaves again.
func (s *Server) SetHooks(hooks ...Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hooks = hooks
}

// Respond answers in memory, as over TCP, so nothing is truncated. It returns
// nil if hooks left no reply that can be decoded.
func (s *Server) Respond(query *dns.Msg) *dns.Msg {
	packets := s.Handle(context.Background(), Query{TCP: true}, must(query.Pack()))
	reply := new(dns.Msg)
	if len(packets) == 0 || reply.Unpack(packets[len(packets)-1]) != nil {
		return nil
	}
	return reply
}

// Handle returns the messages that the server sends for a packed query, after
// any delay that hooks ask for. Only TCP, From and To are read from via.
func (s *Server) Handle(ctx context.Context, via Query, packet []byte) [][]byte {
	return s.exchange(ctx, via, packet).packets()
}

// exchange passes one query through the log, the zones and the hooks.
func (s *Server) exchange(ctx context.Context, q Query, packet []byte) *Exchange {
	q.Msg, q.Time = new(dns.Msg), time.Now()
	if q.Msg.Unpack(packet) != nil || q.Msg.Response {
		return &Exchange{}
	}
	if len(q.Msg.Question) > 0 {
		q.Name, q.Type = canonical(q.Msg.Question[0].Name), q.Msg.Question[0].Qtype
	}
	s.Log.add(q)
	if s.treeLog != nil {
		s.treeLog.add(q)
	}

	s.mu.Lock()
	hooks, z := s.hooks, s.zoneFor(q)
	s.mu.Unlock()

	x := &Exchange{Query: q, Reply: reply(q, z), MaxSize: sizeLimit(q)}
	for _, hook := range hooks {
		hook(x)
	}
	if x.Delay > 0 && !sleep(ctx, x.Delay) {
		return &Exchange{}
	}
	return x
}

// zoneFor returns the closest zone. DS is the parent's, where we have the parent.
func (s *Server) zoneFor(q Query) *Zone {
	if q.Type == dns.TypeDS {
		if z := closest(s.zones, parent(q.Name)); z != nil {
			return z
		}
	}
	return closest(s.zones, q.Name)
}

// closest returns the zone with the longest origin at or above name, or nil.
func closest(zones map[string]*Zone, name string) *Zone {
	for zones[name] == nil && name != "." {
		name = parent(name)
	}
	return zones[name]
}

// reply returns the correct reply to q from z, which may be nil.
func reply(q Query, z *Zone) *dns.Msg {
	m := new(dns.Msg).SetReply(q.Msg)
	opt := q.Msg.IsEdns0()
	dnssec := opt != nil && opt.Do()
	switch {
	case q.Msg.Opcode != dns.OpcodeQuery:
		m.Rcode = dns.RcodeNotImplemented
	case len(q.Msg.Question) != 1:
		m.Rcode = dns.RcodeFormatError
	case opt != nil && opt.Version() != 0:
		m.Rcode = dns.RcodeBadVers
	case z == nil, q.Msg.Question[0].Qclass != dns.ClassINET, q.Type == dns.TypeAXFR, q.Type == dns.TypeIXFR:
		m.Rcode = dns.RcodeRefused
	default:
		a := z.Answer(q.Name, q.Type, dnssec)
		m.Rcode, m.Authoritative = a.Rcode, a.Authoritative
		m.Answer, m.Ns, m.Extra = a.Answer, a.Ns, a.Extra
	}
	if opt != nil {
		m.SetEdns0(udpSize, dnssec)
	}
	m.Compress = true
	return m
}

func sizeLimit(q Query) int {
	if q.TCP {
		return dns.MaxMsgSize
	}
	if opt := q.Msg.IsEdns0(); opt != nil {
		return min(max(int(opt.UDPSize()), dns.MinMsgSize), udpSize)
	}
	return dns.MinMsgSize
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
