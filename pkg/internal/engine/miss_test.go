package engine

import (
	"encoding/binary"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestMissAllocatesLittle(t *testing.T) {
	const most = 18 // of which the rig has one, and the statistics' sample four
	a, least := &newMissRig(t).askers[0], math.Inf(1)
	for range 200 { // the least, as caches grow now and then, and the race detector spoils pools
		least = min(least, testing.AllocsPerRun(1, func() { a.ask(); a.collect() }))
	}
	if least > most {
		t.Errorf("a miss allocates %v times, want at most %d", least, most)
	}
}

func onLoopback(t *testing.T, configure func(*config.Config)) *Engine {
	cfg := config.Default()
	cfg.StateDir, cfg.DNSSEC, cfg.SpecialZones, cfg.UpstreamLimit.Adaptive = t.TempDir(), false, false, false
	configure(cfg)
	return startEngine(t, cfg, nil)
}

func startEngine(tb testing.TB, cfg *config.Config, transport routes.Transport) *Engine {
	e, err := New(cfg, Options{Logger: slog.New(slog.DiscardHandler), Transport: transport})
	testenv.Check(tb, err)
	tb.Cleanup(func() { testenv.Check(tb, e.Close()) })
	return e
}

func forwardTo(cfg *config.Config, addr netip.AddrPort) {
	cfg.RootServers = []netip.AddrPort{addr}
	cfg.ForwardZones = map[string]config.Group{".": cfg.NewGroup(config.Server{Host: addr.Addr().String(), Port: addr.Port()})}
}

func queryFor(n int) []byte {
	return wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.Name(binary.BigEndian.AppendUint32([]byte{5, 'n'}, uint32(n/16)<<8|uint32(n%16)|0x80808080))+wire.Root, wire.TypeA), 1232)
}

func memoryInUse() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc + stats.StackInuse)
}

func TestWaitingResolutionHoldsUnder8KiB(t *testing.T) {
	for name, configure := range map[string]func(*config.Config, netip.AddrPort){
		"iterating":  func(cfg *config.Config, addr netip.AddrPort) { cfg.RootServers = []netip.AddrPort{addr} },
		"forwarding": forwardTo,
	} {
		t.Run(name, func(t *testing.T) {
			const waiting = 400
			// The server keeps nothing, and takes connections without reading them.
			stream, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
			testenv.Check(t, err)
			defer stream.Close()
			addr := stream.Addr().(*net.TCPAddr).AddrPort()
			datagrams, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
			testenv.Check(t, err)
			defer datagrams.Close()

			e := onLoopback(t, func(cfg *config.Config) { configure(cfg, addr) })
			before := memoryInUse()
			var replies atomic.Int64
			for n := range waiting {
				e.Front.Resolve(queryFor(n), testClient, func([]byte) { replies.Add(1) })
			}
			for _, pause := range []time.Duration{0, 2500 * time.Millisecond} { // by then, over TCP as well
				time.Sleep(pause)
				each := (memoryInUse() - before) / waiting
				if t.Logf("after %v, each holds %d bytes", pause, each); each >= 8<<10 || pause == 0 && replies.Load() > 0 {
					t.Errorf("too much, or too soon: %d have ended", replies.Load())
				}
			}
		})
	}
}

func TestSilentServerGetsAQuestionThreeTimesAtMost(t *testing.T) {
	for name, configure := range map[string]func(*config.Config, []netip.AddrPort){
		"one authority":   func(cfg *config.Config, addrs []netip.AddrPort) { cfg.RootServers = addrs[:1] },
		"two authorities": func(cfg *config.Config, addrs []netip.AddrPort) { cfg.RootServers = addrs },
		"a forwarder":     func(cfg *config.Config, addrs []netip.AddrPort) { forwardTo(cfg, addrs[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := []*mock.Server{mock.Start(t, mock.Silent), mock.Start(t, mock.Silent)}
			e := onLoopback(t, func(cfg *config.Config) { configure(cfg, []netip.AddrPort{servers[0].Addr, servers[1].Addr}) })
			if reply, _ := e.Lookup(t.Context(), wire.MustName("silent"), wire.TypeTXT, false); reply.Rcode != wire.ServFail {
				t.Fatalf("got %+v", reply)
			}
			for i, server := range servers {
				overStream := map[bool]int{}
				for _, q := range server.Queries() {
					if q.Question[0].Qtype == uint16(wire.TypeTXT) {
						overStream[q.Stream]++
					}
				}
				if overStream[false] > 3 || overStream[true] > 3 || i == 0 && overStream[false] < 2 {
					t.Errorf("server %d got it %d times over UDP and %d over TCP", i, overStream[false], overStream[true])
				}
				t.Log(overStream)
			}
		})
	}
}
