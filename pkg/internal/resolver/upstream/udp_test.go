package upstream

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func altered(change func(*dns.Msg)) func(mock.Query) []byte {
	return func(q mock.Query) []byte {
		reply := q.Answer(forged)
		change(reply)
		return mock.Pack(reply)
	}
}

func headerOnly(q mock.Query, rcode int) []byte { return mock.Pack(q.Empty(rcode))[:wire.HeaderLen] }

func TestStraysAreSkipped(t *testing.T) {
	for name, stray := range map[string]func(mock.Query) []byte{
		"other ID":            altered(func(m *dns.Msg) { m.Id++ }),
		"other name":          altered(func(m *dns.Msg) { m.Question[0].Name = "wwx.example." }),
		"longer name":         altered(func(m *dns.Msg) { m.Question[0].Name = "www.example.net." }),
		"other type":          altered(func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAAAA }),
		"other class":         altered(func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }),
		"other opcode":        altered(func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify }),
		"a query":             altered(func(m *dns.Msg) { m.Response = false }),
		"no question":         altered(func(m *dns.Msg) { m.Question = nil }),
		"two questions":       altered(func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) }),
		"TC for another name": altered(func(m *dns.Msg) { m.Truncated, m.Question[0].Name = true, "example." }),
		"bare NXDOMAIN":       func(q mock.Query) []byte { return headerOnly(q, dns.RcodeNameError) },
		"cut question":        func(q mock.Query) []byte { return mock.Pack(q.Answer(forged))[:16] },
		"cut header":          func(q mock.Query) []byte { return headerOnly(q, dns.RcodeRefused)[:5] },
		"empty":               func(mock.Query) []byte { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			script := func(q mock.Query) {
				for range maxStraysInARow + 1 {
					q.Send(stray(q))
				}
				q.Reply(q.Answer(genuine))
			}
			c := newClient(t, both)
			wantAnswer(t, c, Server{Addr: mock.Start(t, script).Addr}, fullWait)
			wantAnswer(t, c, Server{Addr: mock.Start(t, truncating(script)).Addr}, fullWait)
		})
	}
}

func sendFrom(t *testing.T, from, to netip.AddrPort, packet []byte) {
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(from), net.UDPAddrFromAddrPort(to))
	if err == nil {
		defer conn.Close()
		_, err = conn.Write(packet)
	}
	if err != nil {
		t.Error(err)
	}
}

func TestReplyFromElsewhereIsIgnored(t *testing.T) {
	server := mock.Start(t, mock.Silent)
	var once sync.Once
	server.Become(func(q mock.Query) {
		once.Do(func() {
			sendFrom(t, netip.AddrPortFrom(server.Addr.Addr(), 0), q.From, mock.Pack(q.Answer(forged)))
			sendFrom(t, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), server.Addr.Port()), q.From, mock.Pack(q.Answer(forged)))
		})
		q.Reply(q.Answer(genuine))
	})
	wantAnswer(t, newClient(t, both), Server{Addr: server.Addr}, fullWait)
}

func TestPortsAndIDsAreDrawnAnew(t *testing.T) {
	for _, source := range []string{"0.0.0.0", "127.0.0.1", "::1"} {
		opts := both
		opts.Sources = []netip.Addr{netip.MustParseAddr(source)}
		c := newClient(t, opts)
		server := mock.StartOn(t, strings.Replace(source, "0.0.0.0", "127.0.0.1", 1), mock.Answering(genuine))
		const queries = 200
		for range queries {
			wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
		}
		// Counting the steps between neighbours exposes a counter as well as a constant.
		portSteps, idSteps := map[uint16]bool{}, map[uint16]bool{}
		all := server.Queries()
		for i, q := range all[1:] {
			portSteps[q.From.Port()-all[i].From.Port()], idSteps[q.Id-all[i].Id] = true, true
		}
		if len(portSteps) < queries*9/10 || len(idSteps) < queries*9/10 || openSockets(c.pollers...) > len(c.pollers) {
			t.Errorf("from %s: %d port steps, %d ID steps, %d sockets", source, len(portSteps), len(idSteps), openSockets(c.pollers...))
		}
	}
}

func TestSocketWithLeftoversIsNotLentAgain(t *testing.T) {
	c := newClient(t, both)
	server := mock.Start(t, mock.Answering(forged))
	s, err := c.poller().acquire(0, nil)
	testenv.Check(t, err)
	testenv.Check(t, errors.Join(s.connect(server.Addr), s.send(wire.AppendQuery(nil, 1, 0, fullWait.Question, 0))))
	testenv.Eventually(t, "the reply to be there", func() bool {
		queued, _ := unix.IoctlGetInt(s.fd, unix.SIOCINQ)
		return queued > 0
	})
	if s.poller.release(s); openSockets(s.poller) != 0 {
		t.Error("a socket with a datagram in its queue was kept")
	}
}

func TestQueriesTakeTurnsAtFewSockets(t *testing.T) {
	c := newClient(t, both)
	const sockets = 4
	for _, p := range c.pollers {
		p.limit = sockets
	}
	server := Server{Addr: mock.Start(t, mock.Answering(genuine)).Addr}
	askMany(t, c, server, 100)

	for _, p := range slices.Repeat(c.pollers, sockets) {
		s, err := p.acquire(0, nil)
		testenv.Check(t, err)
		defer p.release(s)
	}
	for range failingThreshold {
		wantError(t, c, server, brief, wire.EDENetworkError, "too many queries")
	}
	wantState(t, c, server.Addr, Healthy)
}

func askMany(t *testing.T, c *Client, server Server, count int) {
	var wg sync.WaitGroup
	for i := range count {
		wg.Go(func() {
			wantAnswer(t, c, server, Request{Question: wire.NewQuestion(wire.MustName(fmt.Sprintf("n%d.example.", i)), wire.TypeA), FullTimeout: true})
		})
	}
	wg.Wait()
}

func TestUnusableDatagramLeadsToTCP(t *testing.T) {
	for name, datagram := range map[string]func(mock.Query) []byte{
		"truncated":      altered(func(m *dns.Msg) { m.Truncated = true }),
		"bare truncated": altered(func(m *dns.Msg) { m.Truncated, m.Question, m.Answer = true, nil, nil }),
		"oversized":      altered(func(m *dns.Msg) { m.Answer = slices.Repeat(m.Answer, 200) }),
		"cut short":      func(q mock.Query) []byte { return mock.Pack(q.Answer(forged))[:35] },
	} {
		t.Run(name, func(t *testing.T) {
			server := mock.Start(t, func(q mock.Query) {
				if q.Stream {
					q.Reply(q.Answer(genuine))
				} else {
					q.Send(datagram(q))
				}
			})
			c := newClient(t, both)
			wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
			if r := c.servers.Find(server.Addr).get(time.Now()); r.udpTimeouts != 0 {
				t.Error("the datagram was ignored, and only a timeout led to TCP")
			}
		})
	}
}

func TestUnusualDatagramIsRead(t *testing.T) {
	for name, change := range map[string]func(*dns.Msg){
		"question in another case":  func(m *dns.Msg) { m.Question[0].Name = "WwW.EXAMPLE." },
		"above the advertised size": func(m *dns.Msg) { m.Answer = slices.Repeat(m.Answer, 100) },
	} {
		server := mock.Start(t, func(q mock.Query) {
			if reply := q.Answer(genuine); !q.Stream {
				change(reply)
				q.Reply(reply)
			}
		})
		t.Run(name, func(t *testing.T) { wantAnswer(t, newClient(t, both), Server{Addr: server.Addr}, fullWait) })
	}
}

func TestTruncatedOverTCPIsAnError(t *testing.T) {
	server := mock.Start(t, func(q mock.Query) { q.Send(altered(func(m *dns.Msg) { m.Truncated = true })(q)) })
	wantError(t, newClient(t, both), Server{Addr: server.Addr}, fullWait, wire.EDENetworkError, "over TCP: the reply is truncated")
}

// rejectingEDNS leaves queries without EDNS to plain.
func rejectingEDNS(rejection func(mock.Query) []byte, plain func(mock.Query)) func(mock.Query) {
	return func(q mock.Query) {
		if q.IsEdns0() != nil {
			q.Send(rejection(q))
		} else {
			plain(q)
		}
	}
}

func bareFormErr(q mock.Query) []byte { return headerOnly(q, dns.RcodeFormatError) }

func TestRejectedEDNSIsLeftOut(t *testing.T) {
	for name, rejection := range map[string]func(mock.Query) []byte{
		"bare FORMERR": bareFormErr,
		"NOTIMP":       altered(func(m *dns.Msg) { m.Rcode, m.Extra = dns.RcodeNotImplemented, nil }),
		"BADVERS":      altered(func(m *dns.Msg) { m.Rcode = dns.RcodeBadVers }),
	} {
		t.Run(name, func(t *testing.T) {
			c := newClient(t, both)
			server := mock.Start(t, rejectingEDNS(rejection, mock.Answering(genuine)))
			wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
			server.Become(rejectingEDNS(altered(func(*dns.Msg) {}), mock.Answering(genuine)))
			wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
			if c.servers.Find(server.Addr).snapshot(time.Now().Add(noEDNSFor)).noEDNS {
				t.Error("EDNS is never tried again")
			}
		})
	}
}

func TestEDNSIsNotGivenUpLightly(t *testing.T) {
	c := newClient(t, both)
	hopeless := mock.Start(t, func(q mock.Query) { q.Send(bareFormErr(q)) })
	if reply, err := Ask(t.Context(), c, Server{Addr: hopeless.Addr}, fullWait); err != nil || reply.Rcode != wire.FormErr {
		t.Errorf("got %+v, %v", reply, err)
	}
	proven := mock.Start(t, mock.Answering(genuine))
	wantAnswer(t, c, Server{Addr: proven.Addr}, fullWait)
	proven.Become(rejectingEDNS(bareFormErr, mock.Answering(genuine)))
	wantAnswer(t, c, Server{Addr: proven.Addr}, fullWait)
	for _, server := range []*mock.Server{hopeless, proven} {
		if c.servers.Find(server.Addr).snapshot(time.Now()).noEDNS {
			t.Errorf("after %d queries, EDNS is off", len(server.Queries()))
		}
	}
}

func TestFullTimeoutRepeatsAndTakesALateReply(t *testing.T) {
	t.Parallel()
	server := mock.Start(t, mock.Silent)
	server.Become(func(q mock.Query) {
		if all := server.Queries(); len(all) > 1 {
			all[0].Reply(all[0].Answer(genuine))
		}
	})
	c := newClient(t, both)
	wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
	if h := c.HealthOf(Server{Addr: server.Addr}); h.RTT != 0 || h.State != Healthy {
		t.Errorf("a repeated query left %+v", h)
	}
}

func TestWaitBacksOffUpToTheTimeout(t *testing.T) {
	t.Parallel()
	c := newClient(t, both)
	server := Server{Addr: mock.Start(t, mock.Silent).Addr}
	shortWait := Request{Question: fullWait.Question}
	wantError(t, c, server, shortWait, wire.EDENoReachableAuthority, "no reply")
	if wait := c.Overdue(server, shortWait); wait != 2*unknownRTO {
		t.Errorf("the next wait is %v", wait)
	}
	shortWait.Timeout = time.Second / 2
	if wait := c.Overdue(server, shortWait); wait != shortWait.Timeout {
		t.Errorf("the wait of %v ignores the timeout", wait)
	}
}

func TestSilenceLeadsToTCPWithEDNS(t *testing.T) {
	t.Parallel()
	c := newClient(t, both)
	server := mock.Start(t, func(q mock.Query) {
		if q.Stream {
			q.Reply(q.Answer(genuine))
		}
	})
	wantAnswer(t, c, Server{Addr: server.Addr}, fullWait)
	c.servers.FindOrAdd(server.Addr).update(func(r *serverStats, _ time.Time) { r.lag = 10 * time.Second })
	wantAnswer(t, c, Server{Addr: server.Addr}, Request{Question: fullWait.Question}) // now from the start
	for _, q := range server.Queries() {
		if q.IsEdns0() == nil {
			t.Error("a timeout switched EDNS off")
		}
	}
}

func TestClosedPortFailsAtOnce(t *testing.T) {
	c := newClient(t, both)
	addr := mock.ClosedPort(t)
	wantError(t, c, Server{Addr: addr}, fullWait, wire.EDENetworkError, "connection refused")
	wantState(t, c, addr, Failing)
	wantAnswer(t, c, Server{Addr: mock.Start(t, mock.Answering(genuine)).Addr}, fullWait)
}

// BenchmarkExchange includes the cost of a server that only sets QR.
func BenchmarkExchange(b *testing.B) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testenv.Check(b, err)
	defer conn.Close()
	_ = conn.SetReadBuffer(1 << 20)
	go func() {
		buf := make([]byte, maxQueryLen)
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			buf[2] |= 0x80
			_, _ = conn.WriteToUDPAddrPort(buf[:n], from)
		}
	}()
	c, server := newClient(b, both), Server{Addr: netip.MustParseAddrPort(conn.LocalAddr().String())}
	b.ReportAllocs()
	b.SetParallelism(200)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if _, err := Ask(b.Context(), c, server, fullWait); err != nil {
				b.Error(err)
			}
		}
	})
}

func TestSweepsCloseUnusedSocketsOnly(t *testing.T) {
	p, err := newPoller([]netip.Addr{netip.IPv4Unspecified()}, 1)
	testenv.Check(t, err)
	defer p.close()
	p.sweepDue = true // no timer: the test sweeps
	use := func(count int) {
		for range count {
			s, err := p.acquire(0, nil)
			testenv.Check(t, err)
			defer p.release(s)
		}
	}
	use(5)
	p.sweep()
	use(2)
	if p.sweep(); openSockets(p) != 2 {
		t.Errorf("%d sockets are open, want the 2 in use", openSockets(p))
	}
	testenv.Eventually(t, "the last sockets to be closed", func() bool { return openSockets(p) == 0 })
}
