package engine

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strconv"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var benchClient = listen.Client{Addr: netip.MustParseAddrPort("10.0.0.1:4000")}

// newBenchEngine resolves from an unsigned root on loopback that has every name,
// with statistics and persistence on.
func newBenchEngine(b *testing.B) *Engine {
	root := zone.NewServer(zone.New(".", "* 3600 A 192.0.2.1", zone.Options{Unsigned: true}))
	listener, err := root.Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	testenv.Check(b, err)
	b.Cleanup(func() { testenv.Check(b, listener.Close()) })

	cfg := config.Default()
	cfg.RootServers, cfg.StateDir, cfg.DNSSEC = []netip.AddrPort{listener.Addr}, b.TempDir(), false
	e, err := New(cfg, Options{Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(b, err)
	b.Cleanup(func() { testenv.Check(b, e.Close()) })
	b.ReportAllocs()
	return e
}

func numberedQuery(n int) []byte {
	return wire.AppendQuery(nil, 1, wire.RD, wire.Ask(wire.MustName("host-"+strconv.Itoa(n)), wire.TypeA), 1232)
}

// resolveMiss takes a new name through Front as a listener does.
func resolveMiss(b *testing.B, e *Engine, packet []byte) {
	if _, outcome := e.Front.Answer(nil, packet, benchClient, wire.Now()); outcome != listen.Pending {
		b.Fatal("a new name was no miss")
	}
	answered := make(chan bool, 1)
	e.Front.Resolve(packet, benchClient, func(reply []byte) {
		var m dns.Msg
		answered <- m.Unpack(reply) == nil && len(m.Answer) == 1
	})
	if !<-answered {
		b.Fatal("a new name got no answer")
	}
}

func BenchmarkHit(b *testing.B) {
	for _, names := range []int{1, 10_000} {
		b.Run(fmt.Sprint("names=", names), func(b *testing.B) {
			e, packets := newBenchEngine(b), make([][]byte, names)
			for i := range packets {
				packets[i] = numberedQuery(i)
				resolveMiss(b, e, packets[i])
			}
			const stride = 7919 // a prime, so as not to walk memory in the order that filled it
			space, now := make([]byte, 0, wire.MinUDPSize), wire.Now()
			for i := 0; b.Loop(); i = (i + stride) % names {
				if _, outcome := e.Front.Answer(space, packets[i], benchClient, now); outcome != listen.Replied {
					b.Fatal("a cached name was no hit")
				}
			}
		})
	}
}

// BenchmarkMiss counts the time and the allocations of the server on loopback too.
func BenchmarkMiss(b *testing.B) {
	e := newBenchEngine(b)
	for n := 0; b.Loop(); n++ {
		resolveMiss(b, e, numberedQuery(n))
	}
}
