package dnssec

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// denialStep is a secure denial made at epoch, whose SOA lasts for 900 seconds.
func denialStep(t testing.TB, proof ...wire.RRset) *wire.AnswerStep {
	t.Helper()
	soa := signedLines(t, "example.", "example. 3600 SOA a. b. 1 2 3 4 900")
	return &wire.AnswerStep{Rcode: wire.NXDomain, Status: wire.Secure, Authority: append(soa, proof...), StoredAt: epoch, Expires: epoch + oneDay}
}

func nsecCacheOf(step *wire.AnswerStep) *NSECCache {
	d := NewNSECCache(1 << 20)
	d.Add(exampleZone, step, always)
	return d
}

func denies(d *NSECCache, name string, now wire.Time) bool {
	_, ok := d.Synthesize(wire.NewQuestion(wire.MustName(name), wire.TypeA), wire.Root, now, new(Budget))
	return ok
}

func TestCachedNSECsAgreeWithTheZone(t *testing.T) {
	existing := sampleModel.existing()
	sampleModel.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		d := nsecCacheOf(denialStep(t, sets...))
		for _, q := range sampleModel.questions() {
			rcode, denied := sampleModel.denial(q, existing)
			step, ok := d.Synthesize(q, exampleZone, epoch, new(Budget))
			if ok != denied || ok && step.Rcode != rcode {
				t.Errorf("%v: got %s, %t, want %s, %t", q, step.Rcode, ok, rcode, denied)
			}
			if !ok {
				continue
			}
			expectEDE(t, step.Cause, wire.EDESynthesized, "example.")
			if status, why := proveRcode(rcode, q, step.Authority); status != step.Status || step.Authority[0].Type != wire.TypeSOA {
				t.Errorf("%v: got %+v: %v", q, step, why)
			}
			for i := 1; i < len(step.Authority); i++ {
				if status, _ := proveRcode(rcode, q, slices.Delete(slices.Clone(step.Authority), i, i+1)); status == wire.Secure {
					t.Errorf("%v: the proof does not need %s", q, step.Authority[i].Name)
				}
			}
		}
	})
}

func TestCachedNSECsExpireWithTheirShortestPart(t *testing.T) {
	for name, tc := range map[string]struct {
		change func(*wire.AnswerStep)
		life   wire.Time
	}{
		"NSEC":        {func(*wire.AnswerStep) {}, 600},
		"step":        {func(l *wire.AnswerStep) { l.Expires = epoch + 50 }, 50},
		"SOA":         {func(l *wire.AnswerStep) { l.Authority[0].TTL = 70 }, 70},
		"SOA minimum": {func(l *wire.AnswerStep) { l.Authority[1].TTL = 5000 }, 900},
	} {
		step := denialStep(t, zoneModel{"example.": "SOA NS"}.nsecChain(t)...)
		tc.change(step)
		d := nsecCacheOf(step)
		got, ok := d.Synthesize(wire.NewQuestion(exampleZone, wire.TypeA), wire.Root, epoch+tc.life-3, new(Budget))
		if !ok || got.StoredAt != epoch+tc.life-3 || got.Expires != epoch+tc.life || got.Authority[0].TTL != 3 || got.Authority[1].TTL != 3 {
			t.Errorf("%s: got %+v", name, got)
		}
		if denies(d, "example.", epoch+tc.life) || denies(d, "example.", epoch-1) {
			t.Errorf("%s: denies outside of its time", name)
		}
	}
}

func TestCachedNSECsKeepOnlyWhatCanDenyNeighbours(t *testing.T) {
	sets := sampleModel.nsecChain(t)
	insecure, noSOA := denialStep(t, sets...), denialStep(t, sets...)
	insecure.Status, noSOA.Authority = wire.Insecure, sets
	hash := strings.Repeat("0", 31)
	for name, step := range map[string]*wire.AnswerStep{
		"insecure":      insecure,
		"no SOA":        noSOA,
		"opt-out":       denialStep(t, sampleModel.nsec3Chain(t, 1, 0, "")...),
		"costly":        denialStep(t, sampleModel.nsec3Chain(t, 0, 151, "")...),
		"made-up NSEC":  denialStep(t, signedLines(t, "example.", `q.example. NSEC \000.q.example. RRSIG NSEC`)...),
		"made-up NSEC3": denialStep(t, signedLines(t, "example.", hash+"1.example. NSEC3 1 0 0 - "+hash+"2 RRSIG")...),
	} {
		if d := nsecCacheOf(step); d.bytes != 0 || denies(d, "q.example.", epoch) {
			t.Errorf("%s: kept %d bytes", name, d.bytes)
		}
	}
}

func TestDenialOfDSComesFromTheParent(t *testing.T) {
	d := nsecCacheOf(denialStep(t, sampleModel.nsecChain(t)...))
	child, step := wire.MustName("plain.example."), denialStep(t)
	step.Authority = signedLines(t, "plain.example.", "plain.example. SOA a. b. 1 2 3 4 900", "plain.example. NSEC plain.example. NS SOA")
	d.Add(child, step, always)
	for typ, want := range map[wire.Type]wire.Name{wire.TypeDS: exampleZone, wire.TypeA: child} {
		if got, ok := d.Synthesize(wire.NewQuestion(child, typ), wire.Root, epoch, new(Budget)); !ok || got.Authority[0].Name != want {
			t.Errorf("%s: got %+v, want it from %s", typ, got, want)
		}
	}
}

func TestDenyIsCheapWhenNothingApplies(t *testing.T) {
	sampleModel.forBothChains(t, func(t *testing.T, sets []wire.RRset) {
		d := nsecCacheOf(denialStep(t, sets...))
		for _, tc := range []struct {
			name, floor string
			used, cost  int
		}{
			{"www.other.", ".", 0, 0},
			{"q.private.example.", "private.example.", 0, 0},
			{"a.example.", ".", 0, 1},
			{"www.signed.example.", ".", 0, 2},
			{"a.example.", ".", maxHashesPerQuery - 100, 0},
			{strings.Repeat("q.", 100) + "signed.example.", ".", 0, 0},
		} {
			q, floor, budget := wire.NewQuestion(wire.MustName(tc.name), wire.TypeA), wire.MustName(tc.floor), new(Budget)
			allocations := testing.AllocsPerRun(20, func() {
				budget.hashes = tc.used
				if _, ok := d.Synthesize(q, floor, epoch, budget); ok {
					t.Errorf("%s is denied", tc.name)
				}
			})
			if allocations > 0 || budget.hashes-tc.used > tc.cost {
				t.Errorf("%s: %v allocations, %d hashes", tc.name, allocations, budget.hashes-tc.used)
			}
		}
	})
}

func TestNewerDenialsReplaceThoseTheyContradict(t *testing.T) {
	grown := maps.Clone(sampleModel)
	grown["m.example."] = "A"
	chains := map[string]func(zoneModel) []wire.RRset{
		"NSEC":  func(m zoneModel) []wire.RRset { return m.nsecChain(t) },
		"NSEC3": func(m zoneModel) []wire.RRset { return m.nsec3Chain(t, 0, 0, "") },
	}
	d := NewNSECCache(1 << 20)
	for kind, chain := range chains {
		for _, model := range []zoneModel{sampleModel, grown, sampleModel, {"example.": "SOA NS"}, grown} {
			step := denialStep(t, chain(model)...)
			d.Add(exampleZone, step, always)
			if got := denies(d, "m.example.", epoch); got != (model["m.example."] == "") || d.bytes != nsecCacheOf(step).bytes {
				t.Errorf("%s with %d names: denied is %t, %d bytes held", kind, len(model), got, d.bytes)
			}
		}
	}
}

func heapBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestCachedNSECsStayWithinTheirBytes(t *testing.T) {
	const limit = 2 << 20
	step := denialStep(t, signedLines(t, "example.", "example. NSEC a.example. NS SOA")...)
	d, before := NewNSECCache(limit), heapBytes()
	d.Add(exampleZone, step, always)
	for i := range 10000 {
		message := make([]byte, 0, 4096) // which the store must not keep alive
		step.Authority[1].Name = wire.MustName(fmt.Sprintf("n%d.example.", i))
		step.Authority[1].Data = [][]byte{append(message, wire.MustName(fmt.Sprintf("n%d-.example.", i))...)}
		d.Add(exampleZone, step, always)
		if !denies(d, "0.example.", epoch) {
			t.Fatalf("the popular span was evicted after %d others", i)
		}
	}
	if held := heapBytes() - before; held > limit*5/4 || d.bytes > limit || d.bytes < limit*9/10 {
		t.Errorf("%d bytes held and %d counted under a limit of %d", held, d.bytes, limit)
	}
	if d.Resize(0); d.bytes != 0 || len(d.zones) != 0 {
		t.Errorf("%d bytes in %d zones are left", d.bytes, len(d.zones))
	}
}

func TestCachedNSECsForgetWhileInUse(t *testing.T) {
	step := denialStep(t, sampleModel.nsec3Chain(t, 0, 0, "")...)
	d := nsecCacheOf(step)
	if d.Forget(func(zone wire.Name) bool { return zone != exampleZone }); !denies(d, "q.example.", epoch) {
		t.Error("a zone that did not match is gone")
	}
	var group sync.WaitGroup
	for _, step := range []func(int){
		func(int) { d.Add(exampleZone, step, always) },
		func(int) { denies(d, "q.example.", epoch) },
		func(i int) { d.Resize(i * 100) },
		func(i int) { d.Forget(func(wire.Name) bool { return i%10 == 0 }) },
	} {
		group.Go(func() {
			for i := range 200 {
				step(i)
			}
		})
	}
	group.Wait()
	if d.Forget(func(wire.Name) bool { return true }); d.bytes != 0 || d.queue.Len() != 0 || denies(d, "q.example.", epoch) {
		t.Errorf("%d bytes in %d spans are left", d.bytes, d.queue.Len())
	}
}

func always(wire.Name) bool { return true }
