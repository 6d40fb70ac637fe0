package fastpath

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func holding(entries int) func(*Options) { return func(o *Options) { o.Entries = entries } }

func numbered(kind string, n int) []byte { return askA(fmt.Sprintf("%s%d.example.", kind, n)) }

func TestAnswersExpire(t *testing.T) {
	r, q := load(t), askA(www)
	answer := addressOf(www, 1)
	answer.Expires = wire.Now() + 2
	r.offer(q, answer)
	testenv.Eventually(t, "the answer expires", func() bool {
		asked := wire.Now()
		hit := r.verdict(udp4(q)) == xdpTX
		if hit && asked >= answer.Expires || !hit && wire.Now() < answer.Expires-1 {
			t.Fatalf("hit is %v at %d, and the answer expires at %d", hit, asked, answer.Expires)
		}
		return asked >= answer.Expires
	})
	testenv.Eventually(t, "its slot is free", func() bool { return r.Stats().Entries == 0 })
}

func TestTTLNeverWraps(t *testing.T) {
	r, q := load(t), askA(www)
	answer := addressOf(www, 1)
	answer.StoredAt -= 3600
	r.offer(q, answer)
	if got := r.verdict(udp4(q)); got != xdpPass {
		t.Errorf("got verdict %d for an answer older than its TTL", got)
	}
}

func TestOfferReplaces(t *testing.T) {
	r, q := load(t), withEDNS(askA(www), 1232, 0)
	var last *wire.Answer
	for i, size := range []int{60, 61, 400, 1200, 60} {
		last = answerOfSize(q, size, byte(i))
		r.offer(q, last)
		r.wantReply(udp4(q), last)
	}
	late := addressOf(www, 9)
	late.StoredAt -= 50
	r.offer(q, late)
	r.wantReply(udp4(q), last)
	if got := r.Stats().Entries; got != 1 {
		t.Errorf("got %d entries, want 1", got)
	}
	failure := wire.Failure(wire.ServFail, nil)
	r.offer(q, &failure)
	r.wantPassed(udp4(q).frame(), "absent")
}

func TestNameWithZeroByteIsLeftToTheDaemon(t *testing.T) {
	r, q := load(t), ask("\x03a\x00b\x00", wire.TypeA, wire.RD)
	r.offer(q, addressOf(www, 1))
	r.wantPassed(udp4(q).frame(), "not_plain")
	if got := r.Stats().Entries; got != 0 {
		t.Errorf("got %d entries, want none", got)
	}
}

func TestRemove(t *testing.T) {
	r, kept, answer := loadWWW(t)
	match := withEDNS(ask(wire.MustName("a.test."), 0x1234, wire.RD|wire.CD), 1232, ednsDO)
	r.offer(match, answer)
	r.Remove(func(key wire.Key, _ *wire.Answer) bool { return bytes.Equal(key, parse(t, match).AppendKey(nil)) })
	r.wantPassed(udp4(match).frame(), "absent")
	r.wantReply(udp4(kept), answer)
	r.Remove(nil)
	r.wantPassed(udp4(kept).frame(), "absent")
}

func TestDefaultSizeHoldsAHundredThousandNames(t *testing.T) {
	const names = 100_000
	r := load(t, holding(131072))
	answer := answerOf(www, wire.TypeA, []byte{1, 1, 1, 1}, []byte{2, 2, 2, 2}, []byte{3, 3, 3, 3}, []byte{4, 4, 4, 4})
	const kind = "a-name-of-some-length-"
	for i := range names {
		r.offer(numbered(kind, i), answer)
	}
	if got := r.Stats().Entries; got < names-20 {
		t.Errorf("%d of %d names are held", got, names)
	}
	for i := 0; i < names; i += 100 {
		r.verdict(udp4(numbered(kind, i)))
	}
	if got := r.Stats().Misses; got > 3 {
		t.Errorf("%d of a sample of %d names missed", got, names/100)
	}
}

// Each class is filled many times over.
func TestFullStoreStaysSound(t *testing.T) {
	const entries = 200
	r := load(t, holding(entries))
	for i := range 10 * entries {
		q := withEDNS(numbered("n", i), 1232, 0)
		answer := answerOfSize(q, []int{80, 300, 1232}[i%3], byte(i))
		r.offer(q, answer)
		r.offer(q, answer)
		r.wantReply(udp4(q), answer)
	}
	if got := r.Stats().Entries; got > entries || got < entries-2 { // a full set may just have freed a slot of another class
		t.Errorf("got %d entries, want %d", got, entries)
	}
}

func TestFullSetEvictsItsLeastUsed(t *testing.T) {
	r, popular, answer := loadWWW(t)
	r.wantReply(udp4(popular), answer)
	setOf := func(q []byte) int { // once the index has grown to its full size
		return int(r.store.secret.hash(parse(t, q).AppendKey(nil))>>32) % len(r.store.sets)
	}
	for i, rivals := 0, 0; rivals < 40; i++ {
		if q := numbered("n", i); setOf(q) == setOf(popular) {
			rivals++
			r.offer(q, answer)
			if r.Stats().Entries != min(rivals+1, int(bpfLayoutSET_WAYS)) {
				t.Fatalf("got %d entries after %d rivals", r.Stats().Entries, rivals)
			}
		}
	}
	r.wantReply(udp4(popular), answer)
}

func TestScanLeavesPopularNamesIn(t *testing.T) {
	const entries, popular, warmUp, rounds = 512, 256, 12, 6
	r, answer, oneOffs := load(t, holding(entries)), addressOf(www, 1), 0
	scan := func(names int) {
		for range names {
			oneOffs++
			r.offer(numbered("once", oneOffs), answer)
		}
	}
	scan(2 * entries) // the popular names must win their places, too
	var before uint64
	for round := range warmUp + rounds {
		if round == warmUp {
			before = r.Stats().Hits
		}
		for i := range popular {
			if q := numbered("popular", i); r.verdict(udp4(q)) != xdpTX {
				r.offer(q, answer)
			}
			scan(10)
		}
	}
	if rate := float64(r.Stats().Hits-before) / (popular * rounds); rate < 0.95 {
		t.Errorf("got a hit rate of %.3f, want at least 0.95", rate)
	}
}

func TestEvictionSparesAnswersInUse(t *testing.T) {
	r, popular, answer := loadWWW(t, holding(64))
	for i := range 1000 {
		r.offer(numbered("twice", i), answer)
		r.offer(numbered("twice", i), answer)
		if i%10 == 0 {
			r.wantReply(udp4(popular), answer)
		}
	}
}

func TestReadsAreNeverTorn(t *testing.T) {
	r, q := load(t, holding(1)), withEDNS(askA(www), 1232, 0)
	d, rival := udp4(q), askA("other.example.")
	answers := []*wire.Answer{answerOfSize(q, 1232, 0xAA), answerOfSize(q, 1100, 0x55), answerOfSize(q, 1200, 0x11)}
	var whole [][]byte
	for _, a := range answers {
		a.TTLOffsets, a.StoredAt = nil, answers[0].StoredAt
		whole = append(whole, d.reply(daemonReply(parse(t, q), a, 0, ourEDNSSize)).frame())
	}
	var done atomic.Bool
	var writer sync.WaitGroup
	defer writer.Wait()
	defer done.Store(true)
	key, rivalKey := parse(t, q).AppendKey(nil), parse(t, rival).AppendKey(nil)
	writer.Go(func() {
		for !done.Load() {
			for range 10 {
				r.Offer(key, answers[0])
				r.Offer(key, answers[1])
			}
			r.Offer(rivalKey, answers[2]) // takes the only large slot
			r.Offer(rivalKey, answers[2])
		}
	})
	frame := d.frame()
	testenv.Eventually(t, "many reads have met a write", func() bool {
		for range 2000 {
			verdict, out := r.run(frame)
			if verdict == xdpTX && !slices.ContainsFunc(whole[:2], func(w []byte) bool { return bytes.Equal(w, out) }) ||
				verdict != xdpTX && !bytes.Equal(out, frame) {
				t.Fatalf("verdict %d with a torn frame: %x", verdict, out)
			}
		}
		stats := r.Stats()
		return stats.Hits > 200 && stats.Passed["changing"] > 200
	})
}

func receive[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(30 * time.Second):
		t.Fatal("nothing was reported")
	}
	return value
}

func TestRefreshIsAskedOncePerAnswer(t *testing.T) {
	asked := make(chan wire.Key, 100)
	r := load(t, func(o *Options) { o.OnRefresh = func(key wire.Key) { asked <- key } })
	hit := func(name string, refresh wire.Time) {
		answer := addressOf(name, 1)
		answer.Refresh = refresh
		for range 3 {
			r.offer(askA(name), answer)
			r.wantReply(udp4(askA(name)), answer)
		}
	}
	hit("never.", 0)
	hit("later.", wire.Now()+1000)
	for i, name := range []string{"due.", "due.", "last."} { // reports keep their order
		hit(name, wire.Now()-wire.Time(10*i))
		if got := receive(t, asked); !bytes.Equal(got, wire.NewKey(wire.MustName(name), wire.TypeA, 0)) {
			t.Fatalf("report %d is for %q, want %s", i, got, name)
		}
	}
}

func TestHitsAreReportedOnRequest(t *testing.T) {
	hits := make(chan Hit, 100)
	r, q, answer := loadWWW(t, func(o *Options) { o.OnHit = func(hit Hit) { hits <- hit } })
	r.wantReply(udp6(q), answer)
	r.ReportHits(1)
	answer.Rcode = wire.NXDomain
	r.offer(q, answer)
	r.wantReply(udp4(q), answer)
	if got := receive(t, hits); got.Client != client4 || got.Key.Name().String() != www || got.Rcode != wire.NXDomain {
		t.Errorf("got %+v, want the second query", got)
	}
}

func TestOfferAllocatesNothing(t *testing.T) {
	r, answer := load(t, holding(64)), addressOf(www, 1)
	key := wire.NewKey(wire.MustName(www), wire.TypeA, 0)
	if allocs := testing.AllocsPerRun(1000, func() {
		key[1]++
		r.Offer(key, answer)
		r.Offer(key, answer)
	}); allocs != 0 {
		t.Errorf("got %v allocations", allocs)
	}
}

func TestClosedPathIsInert(t *testing.T) {
	r, q, answer := loadWWW(t)
	testenv.Check(t, r.Close())
	r.offer(q, answer)
	r.Remove(nil)
	_, err := r.Attach("lo", Auto)
	wantError(t, err, "unloaded")
	wantError(t, r.Configure(r.opts.Policy, ourEDNSSize), "unloaded")
	if got := r.Stats(); got.Entries != 0 || r.Limited() != nil {
		t.Errorf("got %+v after Close", got)
	}
}

func BenchmarkOffer(b *testing.B) {
	r, q, answer := loadWWW(b)
	key := parse(b, q).AppendKey(nil)
	for b.Loop() {
		r.Offer(key, answer)
	}
}

// BenchmarkHit reports the kernel's median time for one packet, its reading of the clock included.
func BenchmarkHit(b *testing.B) {
	r, answer := load(b, holding(131072), limited(nil)), addressOf(www, 1)
	policy := r.opts.Policy
	policy.Limit.QueriesPerSecond, policy.Limit.Burst = 1e6, 1e6
	testenv.Check(b, r.Configure(policy, ourEDNSSize))
	frames := make([][]byte, 10_000)
	for i := range frames {
		q := numbered("a-name-of-some-length-", i)
		r.offer(q, answer)
		frames[i] = udpFrom(fmt.Sprintf("10.0.%d.%d", i%4, 1+i%251), withEDNS(q, 1232, 0)).frame()
	}
	var times []time.Duration
	for b.Loop() {
		_, took, err := r.kernel.objects.Shortstop.Benchmark(frames[len(times)%len(frames)], 1, nil)
		testenv.Check(b, err)
		times = append(times, took)
	}
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2]), "kernel-ns/op")
}

func TestFloodOfNewAnswersEntersOnlyWhenAskedAgain(t *testing.T) {
	const slots, names = 131072, 40_000
	r := load(t, holding(slots))
	answer := addressOf(www, 1)
	key := func(i int) wire.Key { return parse(t, numbered("new", i)).AppendKey(nil) }
	for i := range names {
		r.OfferNew(key(i), answer)
	}
	held := r.Stats().Entries
	if held < slots/10 || held > slots/6 {
		t.Fatalf("%d of %d are held, want an eighth of the slots", held, names)
	}
	r.Offer(key(names-1), answer)
	answer.StoredAt++
	r.OfferNew(key(names), answer)
	if got := r.Stats().Entries; got != held+2 {
		t.Errorf("%d more are held, want the one asked again and the one of the next second", got-held)
	}
}
