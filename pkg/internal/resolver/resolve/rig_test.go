package resolve_test

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/fake"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A rig is an engine on a fake clock, in front of zone.Standard. Its config may
// change until the first query, and afterwards with reload.
type rig struct {
	*testing.T
	tree *zone.Hierarchy
	cfg  *config.Config
	net  *network

	engine func() *engine.Engine // starts it at the first call
}

var unsigned = zone.Options{Unsigned: true}

var tcpClient = wire.Client{Transport: wire.TCP}

// sampleAddr is that of "www" in zone.Sample.
const sampleAddr = "192.0.2.1"

func simulate(t *testing.T, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		defer time.Sleep(resolve.Timeout) // for the refreshes that no client waits for
		test(r)
	})
}

// simulateEach runs test once for each case, in a rig of its own.
func simulateEach[C any](t *testing.T, cases map[string]C, test func(r *rig, c C)) {
	t.Helper()
	for name, c := range cases {
		t.Run(name, func(t *testing.T) { simulate(t, func(r *rig) { test(r, c) }) })
	}
}

// newRig has the default config, but for min_ttl and the special zones, of which test. is one.
func newRig(t *testing.T) *rig {
	tree, cfg := zone.Standard(), config.Default()
	cfg.StateDir, cfg.SpecialZones, cfg.Cache.MinTTL, cfg.Cache.Size = t.TempDir(), false, 0, 16<<20
	cfg.RootServers, cfg.TrustAnchors = []netip.AddrPort{netip.AddrPortFrom(tree.RootAddrs()[0], 53)}, tree.TrustAnchors()
	r := &rig{T: t, tree: tree, cfg: cfg, net: &network{tree: tree}}
	r.engine = sync.OnceValue(func() *engine.Engine {
		e, err := engine.New(new(*cfg), engine.Options{Access: engine.ReadOnly, Transport: r.net, Logger: slog.New(slog.NewTextHandler(t.Output(), nil))})
		testenv.Check(t, err)
		return e
	})
	return r
}

func (r *rig) front() *frontend.Frontend { return r.engine().Front }

func (r *rig) reload() {
	_, err := r.engine().Reload(new(*r.cfg))
	testenv.Check(r, err)
}

// send starts a query like dig's, as over TCP.
func (r *rig) send(name string, qtype uint16, options ...testenv.QueryOption) <-chan reply {
	query := testenv.Query{Msg: new(dns.Msg).SetQuestion(name, qtype).SetEdns0(1232, false)}
	query.Msg.AuthenticatedData = true
	for _, option := range options {
		option(&query)
	}
	packet, err := query.Msg.Pack()
	testenv.Check(r, err)

	replies, sent, client := make(chan reply, 1), time.Now(), tcpClient
	client.Addr = netip.AddrPortFrom(query.From, 0)
	respond := func(packet []byte) {
		got := reply{Msg: new(dns.Msg), t: r.T, took: time.Since(sent)}
		if err := got.Unpack(slices.Clone(packet)); err != nil {
			r.Errorf("the reply for %s: %v", name, err)
		}
		replies <- got
	}
	if hit, outcome := r.front().Answer(nil, packet, client, wire.Now()); outcome == listen.Pending {
		r.front().Resolve(packet, client, respond)
	} else {
		respond(hit)
	}
	return replies
}

func (r *rig) ask(name string, qtype uint16, options ...testenv.QueryOption) reply {
	return <-r.send(name, qtype, options...)
}

func (r *rig) askA(name string, options ...testenv.QueryOption) reply {
	return r.ask(name, dns.TypeA, options...)
}

// hook makes all servers of a name's zone misbehave, or with no hooks behave.
func (r *rig) hook(name string, hooks ...zone.Hook) {
	for _, server := range r.tree.ServersOf(name) {
		server.SetHooks(hooks...)
	}
}

// saw checks how many queries in a log match, by the rules of zone.Query.Is.
func (r *rig) saw(log *zone.Log, want int, name string, qtype uint16) {
	r.Helper()
	if got := log.Count(name, qtype); got != want {
		r.Errorf("got %d queries for %q, want %d: %v", got, name, want, log.Queries())
	}
}

func (r *rig) sawAtMost(log *zone.Log, limit int) {
	r.Helper()
	if got := log.Total(); got > limit {
		r.Errorf("got %d queries, want at most %d: %v", got, limit, log.Queries())
	}
}

// A reply has checks that can be chained.
type reply struct {
	*dns.Msg
	t    *testing.T
	took time.Duration
}

func (r reply) check(ok bool, format string, args ...any) reply {
	r.t.Helper()
	if !ok {
		r.t.Errorf("want "+format+", got after %v:\n%v", append(args, r.took, r.Msg)...)
	}
	return r
}

// gives checks the data at the end of the chain.
func (r reply) gives(data string) reply {
	r.t.Helper()
	answers := testenv.Answers(r.Msg)
	return r.check(r.Rcode == dns.RcodeSuccess && len(answers) > 0 && answers[len(answers)-1] == data, "the answer %s", data)
}

func (r reply) denies(rcode int) reply {
	r.t.Helper()
	hasSOA := slices.ContainsFunc(r.Ns, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeSOA })
	return r.check(r.Rcode == rcode && hasSOA, "%s with an SOA", dns.RcodeToString[rcode])
}

func (r reply) secure(want bool) reply {
	r.t.Helper()
	return r.check(r.AuthenticatedData == want, "AD=%v", want)
}

func (r reply) notes(code wire.EDE) reply {
	r.t.Helper()
	cause := testenv.ExtendedError(r.Msg)
	return r.check(cause != nil && cause.InfoCode == uint16(code), "the extended error %s", code)
}

func (r reply) fails(text string) reply {
	r.t.Helper()
	cause := testenv.ExtendedError(r.Msg)
	ok := r.Rcode == dns.RcodeServerFailure && len(r.Answer) == 0 && cause != nil && strings.Contains(cause.ExtraText, text)
	return r.check(ok, "SERVFAIL that says %q", text)
}

func (r reply) lasts(ttl uint32) {
	r.t.Helper()
	records := slices.Concat(r.Answer, r.Ns)
	r.check(len(records) > 0 && records[0].Header().Ttl == ttl, "a TTL of %d", ttl)
}

func (r reply) after(wait time.Duration) reply {
	r.t.Helper()
	return r.check(r.took == wait, "a reply after %v", wait)
}

// A network is a transport in memory. Of the servers that are as healthy it
// picks the one that was made first, so that a test knows who is asked.
type network struct {
	fake.Transport
	tree      *zone.Hierarchy
	forwarder forwarderFunc // answers at forwarderAddr
	overdue   time.Duration // for a query without FullTimeout; 0 for a second
	failing   sync.Map
}

func (n *network) Pick(addrs []netip.AddrPort, _ time.Time) (int, upstream.State) {
	healthy := slices.DeleteFunc(slices.Clone(addrs), func(addr netip.AddrPort) bool {
		_, failing := n.failing.Load(addr)
		return failing
	})
	if len(healthy) == 0 {
		return 0, upstream.Failing
	}
	return slices.Index(addrs, slices.MinFunc(healthy, netip.AddrPort.Compare)), upstream.Healthy
}

func (n *network) Start(x *upstream.Exchange, _ time.Time) {
	fake.Run(x, func(ctx context.Context) (*wire.Message, error) { return n.exchange(ctx, x.Server, x.Request) })
}

func (n *network) exchange(ctx context.Context, server upstream.Server, req upstream.Request) (*wire.Message, error) {
	if server.Addr.Addr() == forwarderAddr {
		return n.forwarder.exchange(ctx, req.Question)
	}
	wait := cmp.Or(n.overdue, time.Second)
	if req.FullTimeout {
		wait = 5 * time.Second
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	packet, err := n.tree.Exchange(ctx, server.Addr.Addr(), true, req.Subnet.AddTo(wire.AppendQuery(nil, 1, req.Flags, req.Question, 1232)))
	if err != nil {
		n.failing.Store(server.Addr, true)
		return nil, wire.Errorf(wire.EDENoReachableAuthority, "%s: no reply", server.Addr)
	}
	n.failing.Delete(server.Addr)
	reply, err := wire.ParseReply(packet)
	if err == nil && !req.Subnet.ReadEcho(packet, reply) {
		return nil, wire.Errorf(wire.EDENetworkError, "%s: wrong subnet", server.Addr)
	}
	return reply, err
}
