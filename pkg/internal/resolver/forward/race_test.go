package forward

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const first, second = "192.0.2.1", "192.0.2.2"

var question = wire.NewQuestion(wire.MustName("www.example."), wire.TypeA)

func askNow(t *testing.T, g *Group) (*wire.Message, upstream.Server, error) {
	return g.Ask(t.Context(), question, time.Now().Add(time.Minute))
}

func endpoint(addr netip.AddrPort) Endpoint {
	return Endpoint{Host: addr.Addr().String(), Port: addr.Port()}
}

func newGroup(t *testing.T, opts Options) *Group {
	t.Helper()
	client, err := upstream.New(upstream.Options{IPv4: true, IPv6: true, Timeout: 20 * time.Second})
	testenv.Check(t, err)
	t.Cleanup(client.Close)
	g, err := NewGroup(client, opts)
	testenv.Check(t, err)
	return g
}

// startGroup starts a server for each script, and adds it to the options.
func startGroup(t *testing.T, opts Options, scripts ...func(mock.Query)) (*Group, []*mock.Server) {
	t.Helper()
	var servers []*mock.Server
	for _, script := range scripts {
		server := mock.Start(t, script)
		servers, opts.Servers = append(servers, server), append(opts.Servers, endpoint(server.Addr))
	}
	return newGroup(t, opts), servers
}

func addressIn(reply *wire.Message) string { return reply.Answer[0].Addrs()[0].String() }

// ask returns the address that was answered, which tells the servers apart.
func ask(t *testing.T, g *Group) string {
	t.Helper()
	reply, _, err := askNow(t, g)
	testenv.Check(t, err)
	return addressIn(reply)
}

func wantAnswer(t *testing.T, g *Group, want string) {
	t.Helper()
	if got := ask(t, g); got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func wantFailure(t *testing.T, g *Group, code wire.EDE, text string) {
	t.Helper()
	_, _, err := askNow(t, g)
	if wantText(t, err, text); err != nil && wire.AsError(err).Code != code {
		t.Errorf("%v has code %v, want %v", err, wire.AsError(err).Code, code)
	}
}

func failing(rcode int, options ...dns.EDNS0) func(mock.Query) {
	return func(q mock.Query) {
		reply := q.Empty(rcode)
		reply.IsEdns0().Option = options
		q.Reply(reply)
	}
}

func TestQueryFlags(t *testing.T) {
	for _, tc := range []struct{ validate, stub, rd, cd bool }{
		{rd: true},
		{validate: true, rd: true, cd: true},
		{validate: true, stub: true},
	} {
		g, servers := startGroup(t, Options{Validate: tc.validate, Stub: tc.stub}, mock.Answering(first))
		wantAnswer(t, g, first)
		if q := servers[0].Queries()[0]; q.RecursionDesired != tc.rd || q.CheckingDisabled != tc.cd {
			t.Errorf("%+v: the query is %v", tc, q.Msg)
		}
	}
}

func TestFailuresMoveOnAndDenialsDoNot(t *testing.T) {
	opts := Options{Servers: []Endpoint{endpoint(mock.ClosedPort(t))}}
	g, servers := startGroup(t, opts, failing(dns.RcodeServerFailure), failing(dns.RcodeRefused), failing(dns.RcodeNameError), mock.Silent)
	reply, from, err := askNow(t, g)
	if err != nil || reply.Rcode != wire.NXDomain || from.Addr != servers[2].Addr {
		t.Fatalf("got %+v from %v, %v", reply, from, err)
	}
	if s := g.Status()[0]; s.State != upstream.Failing || s.Queries != 1 || s.Failures != 1 {
		t.Errorf("the closed port's status is %+v", s)
	}
}

func TestErrorCarriesTheForwardersCause(t *testing.T) {
	expired := &dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeSignatureExpired, ExtraText: "since Monday"}
	g, _ := startGroup(t, Options{Retries: 2}, failing(dns.RcodeRefused), failing(dns.RcodeServerFailure, expired), failing(dns.RcodeServerFailure))
	wantFailure(t, g, wire.EDESignatureExpired, "since Monday")
	for _, s := range g.Status() {
		if s.Queries != 1 {
			t.Errorf("a server that replied was asked %d times", s.Queries)
		}
	}
}

func TestRejectedReplyMovesOn(t *testing.T) {
	g, servers := startGroup(t, Options{}, mock.Answering(first), mock.Answering(second))
	bogus := wire.Errorf(wire.EDEBogus, "bad signature")
	rejectingFirst := func() (reply *wire.Message, err error) {
		signal := async.NewSignal()
		race := Race{Group: g, Question: question, Deadline: time.Now().Add(time.Minute), Waker: signal}
		defer race.Stop(time.Now())
		err = signal.Await(t.Context(), func() error {
			for {
				next, server, err := race.Next(time.Now())
				if reply = next; err != nil || addressIn(reply) != first {
					return err
				}
				race.Reject(server.Addr, bogus)
			}
		})
		return reply, err
	}
	if reply, err := rejectingFirst(); err != nil || addressIn(reply) != second {
		t.Errorf("got %+v, %v", reply, err)
	}
	servers[1].Become(failing(dns.RcodeServerFailure, &dns.EDNS0_EDE{}))
	if _, err := rejectingFirst(); !errors.Is(err, bogus) {
		t.Errorf("got %v", err)
	}
}

func TestRetriesAreCounted(t *testing.T) {
	g, _ := startGroup(t, Options{Retries: 2, Timeout: 20 * time.Millisecond}, mock.Silent, mock.Silent)
	wantFailure(t, g, wire.EDENoReachableAuthority, "no reply")
	for _, s := range g.Status() {
		if s.Queries != 3 || s.State != upstream.Failing {
			t.Errorf("status is %+v", s)
		}
	}
}

func TestDeadServersLeaveTimeForTheLast(t *testing.T) {
	t.Parallel()
	dead := slices.Repeat([]func(mock.Query){mock.Silent}, 8) // at the usual pace these outlast the deadline
	g, _ := startGroup(t, Options{}, append(dead, mock.Answering(second))...)
	if _, _, err := g.Ask(t.Context(), question, time.Now().Add(5*time.Second)); err != nil {
		t.Error(err)
	}
}

func TestDeadlineEndsTheAsking(t *testing.T) {
	g, _ := startGroup(t, Options{Retries: 1000}, mock.Silent)
	_, _, err := g.Ask(t.Context(), question, time.Now().Add(30*time.Millisecond))
	if wantText(t, err, "time ran out"); g.Status()[0].Queries != 1 {
		t.Errorf("status is %+v", g.Status())
	}
}

func TestSlowServerMayStillWin(t *testing.T) {
	t.Parallel()
	g, servers := startGroup(t, Options{}, mock.Silent, mock.Silent)
	servers[1].Become(func(mock.Query) { servers[0].Become(mock.Answering(first)) })
	wantAnswer(t, g, first)
}

func TestOrderedAvoidsADeadServerUntilItIsBack(t *testing.T) {
	t.Parallel()
	g, servers := startGroup(t, Options{}, mock.Silent, mock.Answering(second))
	testenv.Eventually(t, "the dead server to be failing", func() bool {
		wantAnswer(t, g, second)
		return g.Status()[0].State == upstream.Failing
	})
	before := g.Status()[0].Queries
	if wantAnswer(t, g, second); g.Status()[0].Queries != before {
		t.Error("a client waited for the failing server")
	}
	servers[0].Become(mock.Answering(first))
	testenv.Eventually(t, "it to have its place back", func() bool { return ask(t, g) == first })
}

func TestParallelAsksAll(t *testing.T) {
	g, _ := startGroup(t, Options{Strategy: Parallel}, mock.Answering(first), mock.Silent, mock.Silent)
	wantAnswer(t, g, first)
	for _, s := range g.Status() {
		if s.Queries != 1 || s.Failures != 0 {
			t.Errorf("status is %+v", s)
		}
	}
}

func TestNewGroupRefusesBadOptions(t *testing.T) {
	local := []Endpoint{{Host: "127.0.0.1"}}
	for text, opts := range map[string]Options{
		"no servers":                              {},
		`"quickest" is not one of`:                {Servers: local, Strategy: "quickest"},
		"127.0.0.1:53: it is this resolver's own": {Servers: local, Own: func(a netip.AddrPort) bool { return a.Port() == 53 }},
		"tls://a..b:853":                          {Servers: []Endpoint{{Host: "a..b", Transport: TLS}}},
		"give the server's address":               {Servers: []Endpoint{{Host: "dns.example"}}},
	} {
		_, err := NewGroup(nil, opts)
		wantText(t, err, text)
	}
}

func named(server *mock.Server) []Endpoint {
	return []Endpoint{{Host: "dns.example", Port: server.Addr.Port()}}
}

func TestNamedServerKeepsItsAddressWhenALookupFails(t *testing.T) {
	server := mock.Start(t, mock.Answering(first))
	var lookups atomic.Int32
	g := newGroup(t, Options{Servers: named(server), Resolve: func(_ context.Context, host string) ([]netip.Addr, error) {
		if lookups.Add(1) > 1 || host != "dns.example" {
			return nil, errors.New("no such name")
		}
		return []netip.Addr{server.Addr.Addr()}, nil
	}})
	wantAnswer(t, g, first)
	if wantAnswer(t, g, first); lookups.Load() != 1 {
		t.Errorf("%d look-ups", lookups.Load())
	}
	g.members[0].nextStart = time.Time{}
	testenv.Eventually(t, "a look-up to have failed", func() bool {
		wantAnswer(t, g, first)
		_, err := g.members[0].known()
		return err != nil
	})
	wantAnswer(t, g, first)
}

func TestNamedServerThatIsOurselvesIsNotAsked(t *testing.T) {
	server := mock.Start(t, mock.Answering(first))
	g := newGroup(t, Options{
		Servers: named(server), Own: func(addr netip.AddrPort) bool { return addr == server.Addr },
		Resolve: func(context.Context, string) ([]netip.Addr, error) { return []netip.Addr{server.Addr.Addr()}, nil },
	})
	wantFailure(t, g, wire.EDENoReachableAuthority, "own address")
	if s := g.Status()[0]; s.State != upstream.Unusable {
		t.Errorf("status is %+v", s)
	}
}

func TestSlowLookupDoesNotHoldUpOtherServers(t *testing.T) {
	t.Parallel()
	opts := Options{Servers: named(mock.Start(t, mock.Silent)), Resolve: func(context.Context, string) ([]netip.Addr, error) {
		<-t.Context().Done()
		return nil, t.Context().Err()
	}}
	g, _ := startGroup(t, opts, mock.Answering(second))
	wantAnswer(t, g, second)
}
