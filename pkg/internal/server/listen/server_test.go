package listen

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func onEachTransport(t *testing.T, test func(*testing.T, wire.Transport)) {
	for _, transport := range []wire.Transport{wire.UDP, wire.TCP} {
		t.Run(transport.String(), func(t *testing.T) { test(t, transport) })
	}
}

func TestOutcomes(t *testing.T) {
	onEachTransport(t, func(t *testing.T, transport wire.Transport) {
		f := serving(t)
		c := f.dial(transport)
		c.send("", "junk", "nothing", "hold", "whoami").expect(transport.String() + " " + c.LocalAddr().String())
		c.send("inline").expect("inline")
		f.nextHeld()()
		c.expect("hold")
		if stats := f.Stats(); [...]uint64{wire.UDP: stats.UDPQueries, wire.TCP: stats.Queries}[transport] != 6 {
			t.Errorf("after 6 queries: %+v", stats)
		}
	})
}

func TestPanicCostsOneQuery(t *testing.T) {
	onEachTransport(t, func(t *testing.T, transport wire.Transport) {
		f := bound(t)
		c := f.dial(transport).send("hit 1", "panic", "panic-later", "hit 2")
		f.Serve(f.scriptedHandler)
		c.expect("hit 1", "hit 2")
		if panics, logged := f.Stats().Panics, f.timesLogged("scriptedHandler.Answer"); panics != 2 || logged != 1 {
			t.Errorf("%d panics counted and %d stacks logged, want 2 and 1", panics, logged)
		}
		if conn, ok := c.Conn.(*net.TCPConn); ok {
			testenv.Check(t, conn.CloseWrite())
			c.expectClosed() // so no reply is still thought to be outstanding
		}
	})
}

func TestGate(t *testing.T) {
	policy := everyone()
	policy.Allow = append(policy.Allow, admit.Rule{Prefix: netip.MustParsePrefix("127.0.0.9/32"), Deny: true})
	policy.Limit = admit.Limit{Enabled: true, QueriesPerSecond: 1e-6, Burst: 2, MaxBuckets: 10, IPv4Prefix: 32, Slip: 2}
	f := serving(t, func(o *Options) { o.Gate = admit.New(policy) })

	f.dial(wire.UDP).send(numbered("hit", 6)...).expect("hit 0", "hit 1", "TC hit 3", "TC hit 5")
	f.dial(wire.TCP).send(numbered("hit", 6)...).expect(numbered("hit", 6)...)
	dial(t, wire.UDP, "127.0.0.2", f.Addrs()[0].String()).expectServed()

	dial(t, wire.TCP, "127.0.0.9", f.Addrs()[0].String()).expectClosed()
	dial(t, wire.UDP, "127.0.0.9", f.Addrs()[0].String()).send("hold")
	eventually(t, "both are denied", func() bool { denied, _ := f.service.Gate.Stats(); return denied == 2 })
	if testenv.Check(t, f.Close()); len(f.held) != 0 {
		t.Error("a denied query reached the handler")
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	files := openFiles(t)
	f := serving(t)
	udp, tcp := f.dial(wire.UDP).send("hold"), f.dial(wire.TCP).send(numbered("hold", session.MaxOutstanding+1)...)
	idle := f.dial(wire.TCP).expectServed()
	eventually(t, "the queries are held", func() bool { return len(f.held) == session.MaxOutstanding+1 })

	testenv.Check(t, f.Close())
	f.Serve(f.scriptedHandler)
	for len(f.held) > 0 {
		f.nextHeld()()
	}
	tcp.expectClosed()
	idle.expectClosed()
	for _, c := range []*client{udp, tcp, idle} {
		c.Close()
	}
	eventually(t, "no goroutine is left", func() bool {
		stacks := make([]byte, 1<<20)
		return !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "sync.(*WaitGroup).Go")
	})
	if now := openFiles(t); now > files {
		t.Errorf("%d files are open, and were %d", now, files)
	}
}

func wantBindError(t *testing.T, addr string, parts ...string) {
	t.Helper()
	files := openFiles(t)
	s, err := Bind(options(listenOn("127.0.0.7:0", addr)))
	if err == nil {
		s.Close()
		t.Fatalf("bound %s", addr)
	}
	for _, part := range append(parts, addr) {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q lacks %q", err, part)
		}
	}
	if now := openFiles(t); now > files {
		t.Errorf("the failure left %d files open", now-files)
	}
}

func TestTakenPortNamesItsOwner(t *testing.T) {
	useProcessors(t, 4)
	f := serving(t)
	name, err := os.ReadFile("/proc/self/comm")
	testenv.Check(t, err)
	us := fmt.Sprintf("%s (pid %d) holds", strings.TrimSpace(string(name)), os.Getpid())
	wantBindError(t, f.Addrs()[0].String(), "(tcp)", us, "stop it")

	testenv.Check(t, f.tcp[0].Close()) // what is left is an owner that would share its UDP port
	f.tcp = nil
	wantBindError(t, f.Addrs()[0].String(), "(udp)", us)
}

func TestBadAddresses(t *testing.T) {
	wantBindError(t, "224.0.0.251:5300", "not a unicast address")
	if _, err := Bind(Options{}); err == nil {
		t.Error("bound without a Gate")
	}
}

// oneAddress answers every question with the same A record.
type oneAddress struct{ scriptedHandler }

func (oneAddress) Answer(dst, packet []byte, _ wire.Client, now wire.Time) ([]byte, Outcome) {
	var q wire.Query
	if !q.Parse(packet) {
		return nil, Ignored
	}
	name := q.AppendKey(nil).Name()
	chain := []wire.AnswerStep{{Answer: []wire.RRset{wire.NewRRset(name, wire.TypeA, 60, []byte{192, 0, 2, 1})}, FixedTTL: true}}
	answer := wire.Pack(name, chain, wire.PackOptions{Now: now})
	return answer.AppendReply(dst, &q, now, wire.MinUDPSize, wire.MinUDPSize), Replied
}

func TestDig(t *testing.T) {
	dig := need.Program(t, "dig", "bind9-dnsutils")
	onEachTransport(t, func(t *testing.T, transport wire.Transport) {
		f := bound(t)
		f.Serve(oneAddress{})
		out, err := exec.Command(dig, "-r", "@127.0.0.1", "-p", strconv.Itoa(int(f.Addrs()[0].Port())), "+short", "+keepopen",
			[...]string{wire.UDP: "+notcp", wire.TCP: "+tcp"}[transport], "a.example", "b.example").CombinedOutput()
		if err != nil || string(out) != "192.0.2.1\n192.0.2.1\n" {
			t.Errorf("dig printed %q: %v", out, err)
		}
	})
}
