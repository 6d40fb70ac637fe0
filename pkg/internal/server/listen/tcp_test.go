package listen

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const shortTimeout = 200 * time.Millisecond

func (f *fixture) dialFrom(source string) *client {
	f.t.Helper()
	return dial(f.t, wire.TCP, source, f.Addrs()[0].String())
}

func (f *fixture) awaitOpen(want int) {
	f.t.Helper()
	eventually(f.t, "the right number of connections is open", func() bool { return f.Stats().Open == want })
}

// shortenTimeout takes effect at each connection's next reply, so a slow start can't fail a test.
func (f *fixture) shortenTimeout() { f.SetLimits(shortTimeout, 64, 4) }

func TestRepliesComeAsTheyAreReady(t *testing.T) {
	f := serving(t)
	c := f.dial(wire.TCP).send("hold 1", "hold 2", "hit").expect("hit")
	first, second := f.nextHeld(), f.nextHeld()
	second()
	first()
	c.expect("hold 2", "hold 1")
}

func TestOpenConnectionMeetsANewAccessList(t *testing.T) {
	gate := admit.New(everyone())
	c := serving(t, func(o *Options) { o.Gate = gate }).dial(wire.TCP).expectServed()
	gate.SetPolicy(admit.Policy{})
	c.send("hit").expectClosed()
}

func TestFraming(t *testing.T) {
	c := serving(t).dial(wire.TCP)
	for _, b := range framed("hit by bytes") {
		_, err := c.Write([]byte{b})
		testenv.Check(t, err)
	}
	longest := "hit " + strings.Repeat("x", 65531)
	c.send("size 65536", longest).expect("hit by bytes", longest)
}

func TestHalfCloseStillGetsItsReplies(t *testing.T) {
	f := serving(t)
	c := f.dial(wire.TCP).send("hold", "hit")
	testenv.Check(t, c.Conn.(*net.TCPConn).CloseWrite())
	c.expect("hit")
	f.nextHeld()()
	c.expect("hold").expectClosed()
	f.awaitOpen(0)
}

func TestQueriesInFlightAreBounded(t *testing.T) {
	f := serving(t)
	queries := numbered("hold", 3*session.MaxOutstanding)
	c := f.dial(wire.TCP).send(queries...)
	eventually(t, "the bound is reached", func() bool { return len(f.held) >= session.MaxOutstanding })
	for _, query := range queries {
		if len(f.held) > session.MaxOutstanding {
			t.Fatalf("%d queries are in flight", len(f.held))
		}
		f.nextHeld()()
		c.expect(query)
	}
}

func TestIdleTimeStartsAtTheLastReply(t *testing.T) {
	f := serving(t)
	c := f.dial(wire.TCP).send("hold")
	reply := f.nextHeld()
	f.shortenTimeout()
	c.expectServed()
	f.dial(wire.TCP).expectClosed() // so the timeout has passed
	c.expectServed()
	start := time.Now()
	reply()
	if c.expect("hold").expectClosed(); time.Since(start) < shortTimeout {
		t.Errorf("closed after %v", time.Since(start))
	}
}

func TestTrickleDoesNotHoldAConnection(t *testing.T) {
	for name, drip := range map[string][]byte{"of bytes": {0xff}, "of junk messages": framed("junk")} {
		t.Run(name, func(t *testing.T) {
			f := serving(t)
			f.shortenTimeout()
			c := f.dial(wire.TCP)
			eventually(t, "the connection is closed", func() bool { _, err := c.Write(drip); return err != nil && f.Stats().Open == 0 })
		})
	}
}

func TestClientThatDoesNotReadIsCutOff(t *testing.T) {
	f := serving(t)
	c := f.dial(wire.TCP).send("hold") // it is never idle
	f.nextHeld()
	f.shortenTimeout()
	_, err := c.Write(slices.Repeat(framed("size 65535"), 2000))
	testenv.Check(t, err)
	f.awaitOpen(0)
}

func TestLimitPerClient(t *testing.T) {
	f := serving(t, func(o *Options) { o.TCPPerClient = 2 })
	first, second := f.dial(wire.TCP).expectServed(), f.dial(wire.TCP).expectServed()
	f.dial(wire.TCP).expectClosed()
	f.dialFrom("127.0.0.2").expectServed()
	first.expectServed().Close()
	f.awaitOpen(2)
	f.dial(wire.TCP).expectServed()

	f.SetLimits(time.Hour, 64, 3)
	f.dial(wire.TCP).expectServed()
	second.expectServed()
	if refused := f.Stats().Refused; refused != 1 {
		t.Errorf("%d refused, want 1", refused)
	}
}

func TestClosedConnectionsDoNotCountAgainstAClient(t *testing.T) {
	useProcessors(t, 1) // all are accepted before any is read
	f := bound(t, func(o *Options) { o.TCPPerClient = 1 })
	for range 5 {
		f.dial(wire.TCP).Close()
	}
	c := f.dial(wire.TCP)
	f.Serve(f.scriptedHandler)
	c.expectServed()
}

func TestGlobalLimitClosesTheLongestIdle(t *testing.T) {
	f := serving(t, func(o *Options) { o.TCPLimit = 3 })
	busy := f.dialFrom("127.0.0.1").send("hold")
	reply := f.nextHeld()
	older := f.dialFrom("127.0.0.2")
	newer := f.dialFrom("127.0.0.3")
	f.awaitOpen(3)
	time.Sleep(session.EvictAfter)

	f.dialFrom("127.0.0.4").expectServed()
	older.expectClosed()
	newer.expectServed()
	reply()
	busy.expect("hold")
	if stats := f.Stats(); stats.Evicted != 1 || stats.Open != 3 {
		t.Errorf("want 1 evicted and 3 open: %+v", stats)
	}
}

func TestAcceptOutlastsALackOfFiles(t *testing.T) {
	f := bound(t)
	c := f.dial(wire.TCP)
	var limit unix.Rlimit
	testenv.Check(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	restore := func() { testenv.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }
	defer restore()
	testenv.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
	f.Serve(f.scriptedHandler)
	eventually(t, "the lack is logged", func() bool { return f.timesLogged("too many open files") == 1 })
	restore()
	c.expectServed()
}

func TestPanicOverALateReplyClosesItsConnection(t *testing.T) {
	for name, serve := range map[string]func(*tcp.Conn){
		"in queueing it": func(c *tcp.Conn) {
			c.Locked(c.BeginQuery)
			c.Resolve([]byte("hold"), new(c.Client()), func([]byte) { panic("in respond") })
		},
		"in writing it": func(c *tcp.Conn) {
			c.Send = func([]byte) error { panic("in send") }
			c.ServeMessages()
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := serving(t)
			listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
			testenv.Check(t, err)
			defer listener.Close()
			c := dial(t, wire.TCP, "127.0.0.1", listener.Addr().String()).send("hold")
			conn, err := listener.AcceptTCP()
			testenv.Check(t, err)
			tcp.Start(f.service, conn, wire.TCP, serve)
			f.nextHeld()()
			c.expectClosed()
			eventually(t, "its place is free", func() bool { return f.Stats().Open == 0 })
			if got := f.Stats().Panics; got != 1 {
				t.Errorf("%d panics were counted, want 1", got)
			}
		})
	}
}
