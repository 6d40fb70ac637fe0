package upstream

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	genuine = "192.0.2.1"
	forged  = "203.0.113.66"
)

var (
	fullWait = Request{Question: wire.NewQuestion(wire.MustName("www.example."), wire.TypeA), FullTimeout: true}
	brief    = Request{Question: fullWait.Question, Timeout: 30 * time.Millisecond}
	both     = Options{IPv4: true, IPv6: true, Timeout: 20 * time.Second}
)

func newClient(tb testing.TB, opts Options) *Client {
	tb.Helper()
	c, err := New(opts)
	testenv.Check(tb, err)
	tb.Cleanup(c.Close)
	return c
}

func openSockets(pollers ...*poller) (count int) {
	for _, p := range pollers {
		p.mu.Lock()
		count += len(p.open)
		p.mu.Unlock()
	}
	return count
}

// wantAnswer may be called from any goroutine.
func wantAnswer(t *testing.T, c *Client, server Server, req Request) {
	t.Helper()
	reply, err := Ask(t.Context(), c, server, req)
	if err != nil {
		t.Error(err)
		return
	}
	set := wire.Find(reply.Answer, req.Question.Name, wire.TypeA)
	if set == nil || set.Addrs()[0].String() != genuine || reply.Flags.Has(wire.TC) {
		t.Errorf("got %+v, want %s for %s", reply, genuine, req.Question)
	}
}

func wantError(t *testing.T, c *Client, server Server, req Request, code wire.EDE, text string) {
	t.Helper()
	_, err := Ask(t.Context(), c, server, req)
	cause, ok := errors.AsType[*wire.Error](err)
	if !ok || cause.Code != code || !strings.Contains(cause.Text, text) || !strings.Contains(cause.Text, unmap(server.Addr).String()) {
		t.Fatalf("got %#v, want %v with the server and %q", err, code, text)
	}
}

func wantState(t *testing.T, c *Client, addr netip.AddrPort, want State) {
	t.Helper()
	if got := c.HealthOf(Server{Addr: addr}).State; got != want {
		t.Fatalf("%s is %v, want %v", addr, got, want)
	}
}

// truncating sets TC over UDP, and leaves TCP to script.
func truncating(script func(mock.Query)) func(mock.Query) {
	return func(q mock.Query) {
		if q.Stream {
			script(q)
			return
		}
		reply := q.Answer(forged)
		reply.Truncated = true
		q.Reply(reply)
	}
}

func TestQueryHasFlagsAndEDNS(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		server := mock.StartOn(t, host, mock.Answering(genuine))
		req := fullWait
		req.Flags = wire.RD | wire.CD
		wantAnswer(t, newClient(t, Options{IPv4: true, IPv6: true, EDNSSize: 1400}), Server{Addr: server.Addr}, req)
		q := server.Queries()[0]
		if opt := q.IsEdns0(); !q.RecursionDesired || !q.CheckingDisabled || opt.UDPSize() != 1400 || !opt.Do() || q.Question[0].Name != "www.example." {
			t.Errorf("query is %v", q.Msg)
		}
	}
}

func TestQueriesLeaveFromTheSources(t *testing.T) {
	source := netip.MustParseAddr("127.0.0.9")
	c := newClient(t, Options{IPv4: true, IPv6: true, Sources: []netip.Addr{source}})
	server := mock.Start(t, truncating(mock.Answering(genuine)))
	for range 3 {
		wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
	}
	for _, q := range server.Queries() {
		if q.From.Addr() != source {
			t.Errorf("query came from %s (TCP: %v)", q.From, q.Stream)
		}
	}
	wantState(t, c, mock.StartOn(t, "::1", mock.Silent).Addr, Unusable)
}

func TestNewRefusesUselessSources(t *testing.T) {
	for text, opts := range map[string]Options{
		"send from 192.0.2.7": {IPv4: true, Sources: []netip.Addr{netip.MustParseAddr("192.0.2.7")}},
		"leave no family":     {IPv4: true, Sources: []netip.Addr{netip.IPv6Loopback()}},
	} {
		if _, err := New(opts); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
}

func TestFamilyThatIsOffIsNotAsked(t *testing.T) {
	c := newClient(t, Options{IPv6: true})
	addr := mock.Start(t, mock.Answering(genuine)).Addr
	mapped := netip.AddrPortFrom(netip.AddrFrom16(addr.Addr().As16()), addr.Port())
	wantError(t, c, Server{Addr: mapped}, fullWait, wire.EDENetworkError, "family is off")
	if _, state := c.Pick([]netip.AddrPort{addr, mapped}, time.Now()); state != Unusable {
		t.Errorf("state is %v", state)
	}
}

func TestEndOfContextIsNotBlamed(t *testing.T) {
	c := newClient(t, both)
	ctx, cancel := context.WithCancel(t.Context())
	server := mock.Start(t, func(mock.Query) { cancel() })
	c.servers.FindOrAdd(server.Addr).update(func(r *serverStats, _ time.Time) { r.lag = time.Minute })
	_, err := Ask(ctx, c, Server{Addr: server.Addr}, fullWait)
	if _, shown := errors.AsType[*wire.Error](err); !shown || !errors.Is(err, context.Canceled) {
		t.Errorf("got %#v", err)
	}
	if r := c.servers.Find(server.Addr).get(time.Now()); r.failures != 0 {
		t.Errorf("%d failures", r.failures)
	}
}

func TestCloseEndsExchanges(t *testing.T) {
	for _, overTCP := range []bool{false, true} {
		c := newClient(t, both)
		script := func(mock.Query) { c.Close() }
		if overTCP {
			script = truncating(script)
		}
		server := Server{Addr: mock.Start(t, script).Addr}
		wantError(t, c, server, fullWait, wire.EDENetworkError, "shutting down")
		wantError(t, c, server, fullWait, wire.EDENetworkError, "shutting down")
		testenv.Eventually(t, "all sockets to be closed", func() bool {
			return openSockets(c.pollers...) == 0
		})
	}
}

func TestTraceShowsEachQuery(t *testing.T) {
	server := mock.Start(t, truncating(func(q mock.Query) { q.Reply(q.Empty(dns.RcodeNameError)) }))
	c := newClient(t, both)
	c.servers.FindOrAdd(server.Addr).update(func(r *serverStats, _ time.Time) { r.lag = time.Minute }) // no repeats on a slow machine
	ctx, steps := trace.Start(t.Context())
	_, err := Ask(ctx, c, Server{Addr: server.Addr}, fullWait)
	testenv.Check(t, err)
	want := []string{" over UDP: www.example. A: the reply is truncated", " over TCP: www.example. A: NXDOMAIN"}
	if len(steps.Steps()) != len(want) {
		t.Fatalf("steps are %v", steps.Steps())
	}
	for i, step := range steps.Steps() {
		if step.Kind != trace.Ask || step.Text != server.Addr.String()+want[i] || step.Took <= 0 {
			t.Errorf("step %d is %+v", i, step)
		}
	}
}
