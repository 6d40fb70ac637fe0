package engine

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/fake"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var testClient = wire.Client{Addr: netip.MustParseAddrPort("10.0.0.1:4000")}

// A missRig is an Engine with validation, statistics and persistence on, and new
// names in an unsigned zone under signed parents. Their server costs next to
// nothing: it copies one reply, when the asker collects it.
type missRig struct {
	*Engine
	tb     testing.TB
	tree   *zone.Hierarchy
	query  []byte
	reply  []byte
	askers [askers]asker
}

// An asker is one goroutine's names, which begin with its letter.
type asker struct {
	*missRig
	letter         byte
	packet         []byte
	asked, replies int
	waiting        []*upstream.Exchange
	_              [64]byte
}

const (
	askers  = 26
	labelAt = wire.HeaderLen + 1
)

var firstName = wire.MustName("0000000000.wild.unsigned.example")

func newMissRig(tb testing.TB) *missRig {
	r := &missRig{tb: tb, tree: zone.Standard(), query: wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(firstName, wire.TypeA), 1232)}
	cfg := config.Default()
	cfg.RootServers, cfg.TrustAnchors = []netip.AddrPort{netip.AddrPortFrom(r.tree.RootAddrs()[0], 53)}, r.tree.TrustAnchors()
	cfg.StateDir, cfg.SpecialZones = tb.TempDir(), false
	r.Engine = startEngine(tb, cfg, fake.Transport(r.start))
	if _, status := r.Lookup(tb.Context(), firstName, wire.TypeA, false); status != wire.Insecure {
		tb.Fatalf("the zone is %s", status)
	}
	for i := range r.askers {
		r.askers[i] = asker{missRig: r, letter: 'a' + byte(i), packet: bytes.Clone(r.query)}
	}
	return r
}

func (r *missRig) start(x *upstream.Exchange) {
	if name := x.Question.Name; len(name) == len(firstName) && name != firstName {
		a := &r.askers[name[1]-'a']
		a.waiting = append(a.waiting, x)
		return
	}
	fake.Run(x, func(ctx context.Context) (*wire.Message, error) {
		packet, err := r.tree.Exchange(ctx, x.Server.Addr.Addr(), true, wire.AppendQuery(nil, 1, 0, x.Question, 1232))
		if err != nil {
			return nil, err
		} else if x.Question.Name == firstName {
			r.reply = packet
		}
		return wire.ParseReply(packet)
	})
}

// name returns the query for the asker's nth name.
func (a *asker) name(n int) []byte {
	a.packet[labelAt] = a.letter
	for i := range 9 {
		a.packet[labelAt+1+i], n = '0'+byte(n%10), n/10
	}
	return a.packet
}

// ask takes a new name through Front as a listener does.
func (a *asker) ask() {
	packet := a.name(a.asked)
	if _, outcome := a.Front.Answer(nil, packet, testClient, wire.Now()); outcome != listen.Pending {
		a.tb.Error("a new name was no miss")
	}
	a.asked++
	a.Front.Resolve(packet, testClient, func(reply []byte) {
		if hasAnswer := reply[7] == 1; hasAnswer {
			a.replies++
		}
	})
}

// collect has the server reply to all that wait.
func (a *asker) collect() {
	for _, x := range a.waiting {
		packet := bytes.Clone(a.reply)
		copy(packet[wire.HeaderLen:], x.Question.Name)
		reply, err := wire.ParseReply(packet)
		x.Finish(upstream.Result{Reply: reply, Err: err, Sends: 1})
	}
	clear(a.waiting)
	if a.waiting = a.waiting[:0]; a.replies != a.asked {
		a.tb.Errorf("%d of %d new names were answered", a.replies, a.asked)
	}
}

func BenchmarkHit(b *testing.B) {
	for _, names := range []int{1, 10_000} {
		b.Run(fmt.Sprint("names=", names), func(b *testing.B) {
			a, packets := &newMissRig(b).askers[0], make([][]byte, names)
			for i := range packets {
				a.ask()
				a.collect()
				packets[i] = bytes.Clone(a.packet)
			}
			const stride = 7919 // a prime, so as not to walk memory in the order that filled it
			space, now := make([]byte, 0, wire.MinUDPSize), wire.Now()
			b.ReportAllocs()
			for i := 0; b.Loop(); i = (i + stride) % names {
				if _, outcome := a.Front.Answer(space, packets[i], testClient, now); outcome != listen.Replied {
					b.Fatal("a cached name was no hit")
				}
			}
		})
	}
}

// BenchmarkMiss leaves out the sockets. With -cpu 1,2 it shows how misses scale.
func BenchmarkMiss(b *testing.B) {
	const batch = 64
	if runtime.GOMAXPROCS(0) > askers {
		b.Fatalf("use -cpu, with %d at most", askers)
	}
	r := newMissRig(b)
	var next atomic.Int32
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		a := &r.askers[next.Add(1)-1]
		defer a.collect()
		for pb.Next() {
			if a.ask(); len(a.waiting) == batch {
				a.collect()
			}
		}
	})
}
