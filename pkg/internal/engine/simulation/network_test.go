package simulation

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/fake"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A network takes the place of upstream.Client, which needs sockets. It keeps to
// that contract: waits that grow, TCP after truncation, and failing servers last.
type network struct {
	fake.Transport // for what only forwarders need
	*run
	forger *server
	misses map[netip.AddrPort][]time.Time
	spent  map[any]int // queries, by the budget that pays for them
}

func newNetwork(r *run) *network {
	forger := &server{Server: zone.NewServer(), addr: forgedAddr, rtt: time.Millisecond, origins: []string{"."}}
	forger.Name = "impostor"
	return &network{nil, r, forger, map[netip.AddrPort][]time.Time{}, map[any]int{}}
}

// diceFor depends on the seed, the moment and the subject, and not on which goroutine came first.
func (n *network) diceFor(subject ...any) dice {
	hash := fnv.New64a()
	fmt.Fprint(hash, time.Now().UnixNano(), subject)
	return dice{rand.New(rand.NewPCG(n.seed, hash.Sum64()))}
}

func (n *network) recentMisses(addr netip.AddrPort) int {
	n.misses[addr] = slices.DeleteFunc(n.misses[addr], func(at time.Time) bool { return time.Since(at) > 30*time.Second })
	return len(n.misses[addr])
}

func (n *network) Pick(addrs []netip.AddrPort, _ time.Time) (int, upstream.State) {
	n.Lock()
	defer n.Unlock()
	cost := func(addr netip.AddrPort) int { return 1000*n.recentMisses(addr) + n.diceFor(addr).IntN(1000) }
	best := slices.MinFunc(addrs, func(a, b netip.AddrPort) int { return cost(a) - cost(b) })
	if n.recentMisses(best) >= 2 {
		return slices.Index(addrs, best), upstream.Failing
	}
	return slices.Index(addrs, best), upstream.Healthy
}

func (n *network) Start(x *upstream.Exchange, _ time.Time) {
	owner := x.Waker.(interface{ BudgetOwner() any }).BudgetOwner()
	fake.Run(x, func(ctx context.Context) (*wire.Message, error) { return n.roundTrip(ctx, owner, x.Server, x.Request) })
}

func (n *network) roundTrip(ctx context.Context, owner any, to upstream.Server, req upstream.Request) (*wire.Message, error) {
	s, wait := n.begin(owner, to.Addr, req)
	limited, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	query := wire.AppendQuery(nil, 1, req.Flags, req.Question, 1232)
	for _, tcp := range []bool{false, true} {
		packets := s.Handle(limited, zone.Query{TCP: tcp}, query)
		if len(packets) == 0 {
			break
		}
		if reply, err := wire.ParseReply(packets[0]); err == nil && !reply.Flags.Has(wire.TC) {
			n.deliver(s, to.Addr, packets[0])
			return reply, nil
		}
	}
	<-limited.Done()
	n.Lock()
	defer n.Unlock()
	if ctx.Err() == nil {
		n.misses[to.Addr] = append(n.misses[to.Addr], time.Now())
	}
	n.history.addAbout(req.Question.Name.String(), "%s is silent on %s", s.Name, req.Question)
	return nil, wire.Errorf(wire.EDENoReachableAuthority, "%s: no reply", to.Addr)
}

// begin counts a query, and returns its server and how long to wait for it.
func (n *network) begin(owner any, to netip.AddrPort, req upstream.Request) (*server, time.Duration) {
	n.Lock()
	defer n.Unlock()
	if n.spent[owner]++; n.spent[owner] > maxUpstreamQueries {
		n.fail(fmt.Errorf("%s is upstream query %d of one resolution", req.Question, n.spent[owner]))
	} else if n.spent[owner] == maxUpstreamQueries {
		n.seen["spent budget"]++
	}
	s := n.forger
	if i := slices.IndexFunc(n.world.servers, func(s *server) bool { return s.addr == to.Addr() }); i >= 0 {
		s = n.world.servers[i]
	} else if to.Addr() == poisonAddr {
		n.fail(fmt.Errorf("%s goes to an address that came from outside its sender's zones", req.Question), req.Question.Name.String())
	}
	s.SetHooks(func(x *zone.Exchange) { n.serve(s, x) })
	const timeout = 5 * time.Second
	if req.FullTimeout {
		return s, timeout
	}
	return s, min(400*time.Millisecond<<min(n.recentMisses(to), 4), timeout)
}

// serve applies the server's fault, if it has one.
func (n *network) serve(s *server, exchange *zone.Exchange) {
	n.Lock()
	defer n.Unlock()
	x := &faultContext{Exchange: exchange, dice: n.diceFor(s.addr, exchange.Query), world: n.world, server: s, victims: n.asked}
	x.Delay = s.rtt
	if s == n.forger {
		x.zone = n.world.homeOf(x.Name, x.Type)
		invent(x)
		return
	}
	for _, z := range n.world.domains {
		if v := s.serves[z]; v != nil && z.holds(x.Name, x.Type) {
			x.zone, v.lastSent = z, time.Now()
		}
	}
	period := s.faultPeriod
	if x.zone == nil || !time.Now().Before(period.until) || !x.Is("", period.qtype) || !x.oneIn(period.oneIn) {
		return
	}
	truth := x.Reply.String()
	if period.act(x); period.harm == withholds || x.Reply.String() != truth {
		n.seen[period.name]++
	}
}

func (n *network) deliver(s *server, from netip.AddrPort, packet []byte) {
	n.Lock()
	defer n.Unlock()
	delete(n.misses, from)
	reply := new(dns.Msg)
	if err := reply.Unpack(packet); err != nil {
		n.fail(err)
		return
	}
	n.model.received(s, reply)
	n.history.addAbout(reply.Question[0].Name, "%s says %s", s.Name, brief{reply})
}
