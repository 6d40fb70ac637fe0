package admit

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

// openPolicy allows everyone 10 queries a second, 5 at once, before edit.
func openPolicy(edit func(*Limit)) Policy {
	policy := Policy{
		Allow: []Rule{{Prefix: prefix("0.0.0.0/0")}, {Prefix: prefix("::/0")}},
		Limit: Limit{
			Enabled: true, QueriesPerSecond: 10, Burst: 5,
			MaxBuckets: 50000, CleanupInterval: 15 * time.Second, IPv4Prefix: 32, IPv6Prefix: 128,
		},
	}
	if edit != nil {
		edit(&policy.Limit)
	}
	return policy
}

func nthClient(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func passes(g *Gate, client netip.Addr, now time.Time, queries int) (passed int) {
	for range queries {
		if g.Admit(client, now) == Pass {
			passed++
		}
	}
	return passed
}

func wantPasses(t *testing.T, g *Gate, client netip.Addr, now time.Time, want int) {
	t.Helper()
	if got := passes(g, client, now, 20); got != want {
		t.Errorf("%d of 20 queries from %s passed, want %d", got, client, want)
	}
}

func TestAccessList(t *testing.T) {
	g := New(Policy{Allow: []Rule{
		{Prefix: prefix("10.1.2.3/32")}, {Prefix: prefix("10.0.0.0/8")},
		{Prefix: prefix("10.1.0.0/16"), Deny: true}, {Prefix: prefix("fe80::/10")},
	}})
	var wantDenied uint64
	for client, want := range map[string]bool{
		"10.0.0.1": true, "10.1.0.1": false, "10.1.2.3": true, "11.0.0.1": false,
		"::ffff:10.0.0.1": true, "::ffff:10.1.0.1": false, "::10.0.0.1": false,
		"fe80::1%eth0": true, "2001:db8::1": false,
	} {
		allowed, verdict := g.Check(addr(client)) == Pass, g.Admit(addr(client), time.Now())
		if allowed != want || (verdict == Pass) != want {
			t.Errorf("%s: allowed %v with verdict %d, want %v", client, allowed, verdict, want)
		}
		if !want {
			wantDenied += 2
		}
	}
	if denied, limited := g.Stats(); denied != wantDenied || limited != 0 {
		t.Errorf("counted %d denied and %d limited, want %d and 0", denied, limited, wantDenied)
	}
	if g.Check(netip.Addr{}) != Drop || New(Policy{}).Check(addr("127.0.0.1")) != Drop {
		t.Error("what matches no rule is allowed")
	}
}

func TestWhoSharesABucket(t *testing.T) {
	subnets := func(l *Limit) { l.IPv4Prefix, l.IPv6Prefix = 24, 56 }
	for name, tc := range map[string]struct {
		edit          func(*Limit)
		first, second string
		want          int
	}{
		"neighbours do not":         {nil, "192.0.2.10", "192.0.2.11", 5},
		"IPv6 neighbours do not":    {nil, "2001:db8::1", "2001:db8::2", 5},
		"a mapped address does":     {nil, "192.0.2.10", "::ffff:192.0.2.10", 0},
		"a zoned address does":      {nil, "fe80::1", "fe80::1%eth0", 0},
		"one subnet does":           {subnets, "192.0.2.10", "192.0.2.11", 0},
		"two subnets do not":        {subnets, "192.0.2.10", "192.0.3.10", 5},
		"one IPv6 subnet does":      {subnets, "2001:db8:0:1::1", "2001:db8:0:ff::2", 0},
		"two IPv6 subnets do not":   {subnets, "2001:db8::1", "2001:db8:0:100::1", 5},
		"the two families do not":   {func(l *Limit) { l.IPv4Prefix, l.IPv6Prefix = 0, 0 }, "192.0.2.1", "2001:db8::1", 5},
		"an exempt client has none": {func(l *Limit) { subnets(l); l.Exempt = []netip.Prefix{prefix("192.0.2.8/31")} }, "192.0.2.1", "192.0.2.9", 20},
	} {
		t.Run(name, func(t *testing.T) {
			g, now := New(openPolicy(tc.edit)), time.Now()
			wantPasses(t, g, addr(tc.first), now, 5)
			wantPasses(t, g, addr(tc.second), now, tc.want)
		})
	}
}

func TestBucketsMatchACountOfTokens(t *testing.T) {
	const milliTokens, clients = 1000, 700
	random := rand.New(rand.NewPCG(1, 2))
	g, start := New(openPolicy(func(l *Limit) { l.CleanupInterval = time.Second })), time.Now()
	var spent, seen [clients]int
	for query, ms := 0, 0; query < 200_000; query++ {
		ms += random.IntN(2)
		n := random.IntN(1 + random.IntN(1+random.IntN(clients))) // some ask far more than others
		spent[n], seen[n] = max(0, spent[n]-10*(ms-seen[n])), ms
		want := Drop
		if spent[n] <= 4*milliTokens {
			want, spent[n] = Pass, spent[n]+milliTokens
		}
		if got := g.Admit(nthClient(n), start.Add(time.Duration(ms)*time.Millisecond)); got != want {
			t.Fatalf("query %d, of client %d at %d ms: verdict %d, want %d", query, n, ms, got, want)
		}
	}
	if _, limited := g.Stats(); limited == 0 {
		t.Error("no client reached its limit")
	}
}

func TestExtremeLimits(t *testing.T) {
	for name, tc := range map[string]struct {
		rate        float64
		burst, want int
	}{
		"tiny rate":  {1e-15, 3, 3},
		"huge rate":  {1e15, 3, 3},
		"huge burst": {0.001, math.MaxInt32, 20},
	} {
		t.Run(name, func(t *testing.T) {
			g := New(openPolicy(func(l *Limit) { l.QueriesPerSecond, l.Burst = tc.rate, tc.burst }))
			wantPasses(t, g, nthClient(1), time.Now(), tc.want)
		})
	}
}

func TestEachClientGetsItsOwnSlips(t *testing.T) {
	g, now := New(openPolicy(func(l *Limit) { l.Burst, l.Slip = 1, 2 })), time.Now()
	for i, want := range []Verdict{Pass, Drop, Slip, Drop, Slip} {
		for n := range 2 {
			if got := g.Admit(nthClient(n), now); got != want {
				t.Errorf("query %d of client %d: verdict %d, want %d", i, n, got, want)
			}
		}
	}
	if _, limited := g.Stats(); limited != 8 {
		t.Errorf("counted %d limited, want 8", limited)
	}
}

func TestFullTableDropsUntilCleanup(t *testing.T) {
	g, now := New(openPolicy(func(l *Limit) { l.MaxBuckets, l.DropWhenFull = 2, true })), time.Now()
	for n, want := range []int{5, 5, 0} {
		wantPasses(t, g, nthClient(n), now, want)
	}
	now = now.Add(15 * time.Second)
	wantPasses(t, g, nthClient(0), now, 5)
	wantPasses(t, g, nthClient(2), now, 5) // in the place of the idle one
	wantPasses(t, g, nthClient(0), now, 0) // whose debt has outlived the cleanup
	wantPasses(t, g, nthClient(1), now, 0)
}

func TestFullTableSharesOverflowBuckets(t *testing.T) {
	g, now := New(openPolicy(func(l *Limit) { l.MaxBuckets = 1 })), time.Now()
	wantPasses(t, g, nthClient(0), now, 5)
	wantPasses(t, g, nthClient(1), now, 5)
	passed := 5
	for n := range 100 * overflowBuckets {
		passed += passes(g, nthClient(2+n), now, 1)
	}
	if tracked := g.rules.Load().limiter.table.Load().len(); passed != 5*overflowBuckets || tracked != 1 {
		t.Errorf("%d passed with %d clients tracked, want %d and 1", passed, tracked, 5*overflowBuckets)
	}
}

func TestReload(t *testing.T) {
	g, now, client := New(openPolicy(nil)), time.Now(), nthClient(1)
	wantPasses(t, g, client, now, 5)
	g.SetPolicy(openPolicy(func(l *Limit) { l.Exempt = []netip.Prefix{prefix("::1/128")} }))
	wantPasses(t, g, client, now, 0)
	g.SetPolicy(openPolicy(func(l *Limit) { l.Burst = 8 }))
	wantPasses(t, g, client, now, 8)
	g.SetPolicy(openPolicy(func(l *Limit) { l.Enabled = false }))
	wantPasses(t, g, client, now, 20)
	if listed := g.Limited(); listed != nil {
		t.Errorf("without a limit, %v are limited", listed)
	}
	g.SetPolicy(Policy{})
	wantPasses(t, g, client, now, 0)
}

func TestLimitedListsTheWorstForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(openPolicy(nil))
		for n := range 300 {
			passes(g, nthClient(n), time.Now(), 5+n)
		}
		listed := g.Limited()
		if len(listed) != maxListed || listed[0] != (Client{prefix("10.0.1.43/32"), 299}) || listed[maxListed-1].Drops != 200 {
			t.Errorf("listed %v", listed)
		}
		time.Sleep(refusalRetention)
		passes(g, nthClient(7), time.Now(), 6)
		if got, want := g.Limited(), []Client{{prefix("10.0.0.7/32"), 1}}; !slices.Equal(got, want) {
			t.Errorf("later listed %v, want %v", got, want)
		}
	})
}

func TestRacingReadersSpendEachTokenOnce(t *testing.T) {
	const clients, burst = 50, 1000
	g, now := New(openPolicy(func(l *Limit) { l.Burst = burst })), time.Now()
	var passed atomic.Int64
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			for n := range clients {
				passed.Add(int64(passes(g, nthClient(n), now, burst/4)))
				g.Limited()
			}
		})
	}
	if readers.Wait(); passed.Load() != clients*burst {
		t.Errorf("%d passed, want %d", passed.Load(), clients*burst)
	}
}

func TestAdmitAllocatesNothing(t *testing.T) {
	g, now := New(openPolicy(nil)), time.Now()
	clients := []netip.Addr{nthClient(1), addr("2001:db8::1"), addr("fe80::1%eth0"), {}}
	if allocs := testing.AllocsPerRun(100, func() {
		now = now.Add(time.Second)
		for _, client := range clients {
			passes(g, client, now, 10)
		}
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func BenchmarkAdmit(b *testing.B) {
	g, now := New(openPolicy(func(l *Limit) { l.Burst = math.MaxInt32 })), time.Now()
	for n := 0; b.Loop(); n++ {
		g.Admit(nthClient(n%1024), now)
	}
}
