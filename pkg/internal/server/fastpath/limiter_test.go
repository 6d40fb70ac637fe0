package fastpath

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const burst = 5

// limited gives each client a bucket that does not refill during a test.
func limited(edit func(*admit.Limit)) func(*Options) {
	return func(o *Options) {
		o.Policy.Limit = admit.Limit{
			Enabled: true, QueriesPerSecond: 1e-4, Burst: burst, MaxBuckets: 1000,
			CleanupInterval: time.Hour, IPv4Prefix: 32, IPv6Prefix: 128,
		}
		if edit != nil {
			edit(&o.Policy.Limit)
		}
	}
}

// served sends queries for www and counts those that are not dropped.
func (r rig) served(client string, queries int) (served int) {
	d := udpFrom(client, askA(www))
	for range queries {
		if r.verdict(d) != xdpDrop {
			served++
		}
	}
	return served
}

func (r rig) wantServed(client string, want int) {
	r.tb.Helper()
	if got := r.served(client, 2*burst); got != want {
		r.tb.Errorf("%s: %d of %d queries served, want %d", client, got, 2*burst, want)
	}
}

func TestAccessListAgreesWithTheDaemons(t *testing.T) {
	r, random := load(t), rand.New(rand.NewPCG(1, 2))
	policy := admit.Policy{Allow: []admit.Rule{{Prefix: netip.MustParsePrefix("::/1")}, {Prefix: netip.MustParsePrefix("255.0.0.0/8")}}}
	for range 400 {
		var raw [16]byte
		for i := range raw {
			raw[i] = byte(random.IntN(3) * 0x7F) // few values, so that prefixes nest
		}
		addr, _ := netip.AddrFromSlice(raw[:4+12*random.IntN(2)])
		prefix := netip.PrefixFrom(addr, 3+random.IntN(addr.BitLen()-2)).Masked()
		policy.Allow = append(policy.Allow, admit.Rule{Prefix: prefix, Deny: random.IntN(2) == 0})
	}
	testenv.Check(t, r.Configure(policy, ourEDNSSize))
	gate := admit.New(policy)
	for _, rule := range policy.Allow {
		first, last := rule.Prefix.Addr(), lastAddr(rule.Prefix)
		for _, addr := range []netip.Addr{first.Prev(), first, last, last.Next()} {
			if addr.IsValid() && !addr.Is4In6() && (gate.Check(addr) == admit.Pass) != (r.served(addr.String(), 1) == 1) {
				t.Errorf("%s: the kernel and the daemon disagree", addr)
			}
		}
	}
	if denied, _ := gate.Stats(); denied == 0 || r.Stats().Denied != denied {
		t.Errorf("the kernel denied %d, the daemon %d", r.Stats().Denied, denied)
	}
}

func TestLongestAccessList(t *testing.T) {
	r := load(t)
	var policy admit.Policy
	for i := range 17000 {
		host := netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 1})
		policy.Allow = append(policy.Allow, admit.Rule{Prefix: netip.PrefixFrom(host, 32)})
	}
	wantError(t, r.Configure(policy, ourEDNSSize), "merge prefixes")
	r.wantServed("10.0.0.2", 2*burst)

	policy.Allow = policy.Allow[:16000]
	testenv.Check(t, r.Configure(policy, ourEDNSSize))
	for client, want := range map[string]int{"10.0.0.1": 2 * burst, "10.0.0.2": 0, "10.62.127.1": 2 * burst, "10.62.128.1": 0, "::1": 0} {
		r.wantServed(client, want)
	}
}

func TestEachClientHasABucket(t *testing.T) {
	r, _, _ := loadWWW(t, limited(func(l *admit.Limit) {
		l.IPv4Prefix, l.IPv6Prefix = 24, 56
		l.Exempt = []netip.Prefix{netip.MustParsePrefix("10.0.0.128/25")}
	}))
	r.wantServed("10.0.0.1", burst)
	r.wantServed("10.0.0.127", 0)
	r.wantServed("10.0.0.128", 2*burst)
	r.wantServed("10.0.1.1", burst)
	r.wantServed("fd00:0:0:100::1", burst)
	r.wantServed("fd00:0:0:1ff::2", 0)
	r.wantServed("fd00:0:0:1ff::3", 0)
	r.wantServed("fd00:0:0:200::1", burst)

	want := []admit.Client{{Prefix: netip.MustParsePrefix("fd00:0:0:100::/56"), Drops: 5 * burst}, {Prefix: netip.MustParsePrefix("10.0.0.0/24"), Drops: 3 * burst}}
	if got := r.Limited(); len(got) != 4 || !slices.Equal(got[:2], want) {
		t.Errorf("got limited clients %v, want four that start with %v", got, want)
	}
	if got := r.Stats().Limited; got != 10*burst {
		t.Errorf("counted %d limited queries, want %d", got, 10*burst)
	}
}

func TestLimitComesBeforeParsing(t *testing.T) {
	r, junk := load(t, limited(nil)), udp4([]byte("junk"))
	for range burst {
		r.wantPassed(junk.frame(), "not_plain")
	}
	if got := r.verdict(junk); got != xdpDrop {
		t.Errorf("got verdict %d past the burst, want a drop", got)
	}
	r.wantPassed(junk.sentTo("192.0.2.53:123").frame(), "not_ours")
}

func TestBucketsRefillAtTheirRate(t *testing.T) {
	for clock, rate := range map[string]float64{"coarse": 10, "exact": 2000} {
		t.Run(clock, func(t *testing.T) {
			r := load(t, limited(func(l *admit.Limit) { l.QueriesPerSecond = rate }))
			if exact := r.kernel.rules[r.kernel.state.Rules].Rates[0].ExactClock; exact != (clock == "exact") {
				t.Errorf("got exact clock %v", exact)
			}
			start, served := time.Now(), 0
			testenv.Eventually(t, "tokens come back", func() bool {
				served += r.served("10.0.0.1", 4*burst)
				return served > burst+2
			})
			if most := burst + rate*(time.Since(start)+lagTicks*r.kernel.tick).Seconds(); float64(served) > most {
				t.Errorf("served %d queries, want at most %.1f", served, most)
			}
		})
	}
}

func TestBucketHoldsAcrossCPUs(t *testing.T) {
	const clients, tokens, senders = 20, 100, 4
	r := load(t, limited(func(l *admit.Limit) { l.Burst = tokens }))
	var wg sync.WaitGroup
	for range senders {
		wg.Go(func() {
			for i := range clients {
				r.served(fmt.Sprintf("10.0.0.%d", i+1), tokens)
			}
		})
	}
	wg.Wait()
	if got := r.Stats().Misses; got != clients*tokens {
		t.Errorf("served %d queries, want %d", got, clients*tokens)
	}
}

func TestSlip(t *testing.T) {
	r, q, _ := loadWWW(t, limited(func(l *admit.Limit) { l.Slip = 2 }))
	drop := func(d datagram) {
		t.Helper()
		if got := r.verdict(d); got != xdpDrop {
			t.Errorf("got verdict %d for %x, want a drop", got, d.message)
		}
	}
	r.served(client4.Addr().String(), burst)
	r.served(client6.Addr().String(), burst)
	slipped := []datagram{
		udp4(q), udp4(askA(".")), udp4(ask("\x03NeW\x00", wire.TypeTXT, wire.RD|wire.CD|wire.AD)),
		udp6(withEDNS(q, 4096, ednsDO, option(10, 8))), udp6(withEDNS(askA("odd.length."), 512, 0)).tagged(0x8100),
	}
	for _, d := range slipped {
		drop(d)
		r.wantReply(d, &wire.Answer{Flags: wire.TC})
	}
	tooLong := strings.Repeat("\x01a", 126) + "\x02ab\x00"
	for _, name := range []string{"\x05abc\x00", "\xC0\x0C\x00", "\x40" + strings.Repeat("a", 64) + "\x00", tooLong} {
		drop(udp4(ask(name, wire.TypeA, wire.RD)))
		drop(udp4(ask(name, wire.TypeA, wire.RD)))
	}
	if got, slips := r.Stats(), r.counts()[bpfDispositionDISP_SLIPPED]; slips != uint64(len(slipped)) || got.Limited != 2*slips+8 {
		t.Errorf("got %+v, want %d slips", got, len(slipped))
	}
}

func TestUntrackedClientsShareBuckets(t *testing.T) {
	const clients = 3 * overflowBuckets
	r := load(t, limited(func(l *admit.Limit) { l.MaxBuckets, l.Burst = 2, 1 }))
	served := 0
	for i := range clients {
		served += r.served(fmt.Sprintf("10.0.%d.%d", i>>8, i&255), 1)
	}
	if served < overflowBuckets/2 || served > overflowBuckets+2 {
		t.Errorf("served %d of %d clients, want about %d", served, clients, overflowBuckets)
	}
}

func TestFullTableDropsUntilCleanup(t *testing.T) {
	r := load(t, limited(func(l *admit.Limit) { l.MaxBuckets, l.DropWhenFull = 2, true }))
	r.wantServed("10.0.0.1", burst)
	r.wantServed("fd00::1", burst)
	r.wantServed("10.0.0.3", 0)
	r.kernel.freeFullBuckets()
	r.wantServed("10.0.0.3", 0) // no bucket is full yet

	policy := r.opts.Policy
	testenv.Check(t, r.Configure(policy, ourEDNSSize))
	r.wantServed("10.0.0.1", 0) // a reload forgives no debt

	policy.Limit.QueriesPerSecond, policy.Limit.CleanupInterval = 2e-4, time.Millisecond
	testenv.Check(t, r.Configure(policy, ourEDNSSize))
	testenv.Eventually(t, "a new client gets a bucket", func() bool { return r.served("10.0.0.3", 1) == 1 })
	r.wantServed("10.0.0.3", burst-1)
}
