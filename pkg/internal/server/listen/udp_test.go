package listen

import (
	"net"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/udp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestEveryBatchSizeIsAnsweredInOrder(t *testing.T) {
	for _, count := range []int{1, udp.BatchSize - 1, udp.BatchSize, udp.BatchSize + 1, 2 * udp.BatchSize} {
		f := bound(t)
		c := f.dial(wire.UDP).send(numbered("hit", count)...)
		f.Serve(f.scriptedHandler)
		c.expect(numbered("hit", count)...).expectServed()
	}
}

// The reader sleeps without having seen EAGAIN, so a lost wake-up would strand a query.
func TestNoQueryIsStranded(t *testing.T) {
	c := serving(t).dial(wire.UDP)
	for round := range 1000 {
		queries := numbered("hit", 1+round%7)
		c.send(queries...).expect(queries...)
	}
}

func TestEachProcessorHasASocketThatIsUsed(t *testing.T) {
	useProcessors(t, 3)
	f := serving(t)
	for range 100 {
		f.dial(wire.UDP).expectServed()
	}
	if len(f.udp) != 3 || slices.ContainsFunc(f.udp, func(s *udp.Socket) bool { return s.Queries.Load() == 0 }) {
		t.Errorf("want 3 sockets with queries, among %d", len(f.udp))
	}
}

func TestLateRepliesFindTheirClients(t *testing.T) {
	useProcessors(t, 1) // so that they fill the reply queue before it is sent
	f := serving(t)
	var clients []*client
	var replies []func()
	queries := numbered("hold", 2*udp.BatchSize+5)
	for _, query := range queries {
		clients = append(clients, f.dial(wire.UDP).send(query))
		replies = append(replies, f.nextHeld())
	}
	for _, reply := range slices.Backward(replies) {
		reply()
	}
	for i, c := range clients {
		c.expect(queries[i])
	}
}

// A slowHandler is so slow to answer that another reader admits its client an hour later.
type slowHandler struct {
	scriptedHandler
	gate *admit.Gate
}

func (l slowHandler) Answer(dst, packet []byte, from wire.Client, now wire.Time) ([]byte, Outcome) {
	l.gate.Admit(from.Addr.Addr(), time.Now().Add(time.Hour))
	return l.scriptedHandler.Answer(dst, packet, from, now)
}

func TestSlowAnswerDoesNotLimitTheRestOfItsBatch(t *testing.T) {
	policy := everyone()
	policy.Limit = admit.Limit{Enabled: true, QueriesPerSecond: 50, Burst: 100, MaxBuckets: 10, CleanupInterval: time.Hour, IPv4Prefix: 32}
	gate := admit.New(policy)
	f := bound(t, func(o *Options) { o.Gate = gate })
	c := f.dial(wire.UDP).send(numbered("hit", 3)...)
	f.Serve(slowHandler{f.scriptedHandler, gate})
	c.expect(numbered("hit", 3)...)
}

func TestLongDatagramIsDropped(t *testing.T) {
	f := serving(t, func(o *Options) { o.MaxUDPSize = 512 })
	longest := "hit " + strings.Repeat("x", 508)
	f.dial(wire.UDP).send("hit x"+longest[4:], longest).expect(longest)
	if dropped := f.Stats().UDPDropped; dropped != 1 {
		t.Errorf("%d dropped, want 1", dropped)
	}
}

func TestFailedSendSparesItsBatch(t *testing.T) {
	f := bound(t)
	const unsendable = "size 65535"
	c := f.dial(wire.UDP).send(unsendable, "hit 1", unsendable, unsendable, "size 9000", "hit 2")
	f.Serve(f.scriptedHandler)
	c.expect("hit 1", strings.Repeat("x", 9000), "hit 2")
	if failed, logged := f.Stats().UDPSendErrors, f.timesLogged("message too long"); failed != 3 || logged != 1 {
		t.Errorf("%d failures counted and %d logged, want 3 and 1", failed, logged)
	}
}

func TestHitAllocatesNothing(t *testing.T) {
	policy := everyone()
	policy.Limit = admit.Limit{Enabled: true, QueriesPerSecond: 1e6, Burst: 1e6, MaxBuckets: 10, IPv4Prefix: 32}
	c := serving(t, func(o *Options) { o.Gate = admit.New(policy) }).dial(wire.UDP)
	query, reply := []byte("hit"), make([]byte, 16)
	if allocs := testing.AllocsPerRun(500, func() { // it counts those of all goroutines
		_, err := c.Write(query)
		testenv.Check(t, err)
		_, err = c.Read(reply)
		testenv.Check(t, err)
	}); allocs != 0 {
		t.Errorf("%v allocations a query", allocs)
	}
}

// A refillingHandler sends another query for each one that it sees, so the socket never empties.
type refillingHandler struct {
	scriptedHandler
	loop net.Conn
	seen atomic.Int64
	at   func(seen int64)
}

func (m *refillingHandler) Answer(_, packet []byte, _ wire.Client, _ wire.Time) ([]byte, Outcome) {
	seen := m.seen.Add(1)
	if m.at(seen); seen < 100*udp.BatchSize {
		_, _ = m.loop.Write(packet) // a loss shows as too few queries seen
	}
	return nil, Ignored
}

func TestBusyReaderLetsThePollerRun(t *testing.T) {
	useProcessors(t, 1)
	f := bound(t)
	upstream, err := net.ListenPacket("udp4", "127.0.0.1:0")
	testenv.Check(t, err)
	defer upstream.Close()
	testenv.Check(t, upstream.SetDeadline(time.Now().Add(testTimeout)))
	waker := dial(t, wire.UDP, "127.0.0.1", upstream.LocalAddr().String())

	const wakeAt = 10 * udp.BatchSize
	mill := &refillingHandler{loop: f.dial(wire.UDP).send(numbered("hit", 2*udp.BatchSize)...), at: func(seen int64) {
		if seen == wakeAt {
			waker.send("reply")
		}
	}}
	runtime.GC() // no collection may do the poller's turn for it
	f.Serve(mill)
	_, _, err = upstream.ReadFrom(make([]byte, 16))
	testenv.Check(t, err)
	if late := mill.seen.Load() - wakeAt; late > 3*udp.BatchesPerTurn*udp.BatchSize {
		t.Errorf("a goroutine waiting for the network ran %d queries late", late)
	}
	eventually(t, "the reader goes on", func() bool { return mill.seen.Load() >= 100*udp.BatchSize })
}

func TestMissesGiveWayToHitsOnlyWhileTheSocketIsCloseToFull(t *testing.T) {
	useProcessors(t, 1)
	f := bound(t)
	c, socket := f.dial(wire.UDP), f.udp[0]
	if bind.ReadOption(socket.Raw, unix.SOL_SOCKET, unix.SO_RCVBUF) < 2<<20 {
		need.Lack(t, "root, or a net.core.rmem_max of 1 MiB") // half the buffer must hold two turns' queries
	}
	for behind, sent := false, 0; !behind; sent++ {
		if sent == 1<<20 {
			t.Fatal("the socket never fills")
		}
		c.send("nothing")
		testenv.Check(t, socket.Raw.Control(func(fd uintptr) { behind = udp.IsBacklogged(fd, false) }))
	}
	c.send(numbered("nothing", 2*udp.BatchesPerTurn*udp.BatchSize)...).send("hit")
	f.Serve(f.scriptedHandler)
	c.expect("hit")
	dropped := f.Stats().UDPDropped
	if dropped == 0 {
		t.Error("every miss was resolved")
	}
	c.send(numbered("inline", udp.BatchSize)...).expect(numbered("inline", udp.BatchSize)...)
}
