package cache

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestIndexAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	x, model := index{slots: make([]uint64, 8)}, map[location]uint64{}
	slotOf := func(hash uint64, at location) (int, bool) {
		for slot, candidate := range x.candidates(hash) {
			if candidate == at {
				return slot, true
			}
		}
		return 0, false
	}
	for range 20_000 {
		at := locationOf(random.Uint32N(3), random.IntN(100))
		if hash, held := model[at]; held {
			slot, _ := slotOf(hash, at)
			x.remove(slot)
			delete(model, at)
		} else {
			model[at] = ^(random.Uint64N(40) << 56) // crowded, and at the end, so that runs wrap round
			x.add(model[at], at)
		}
		for at, hash := range model {
			if _, found := slotOf(hash, at); !found || x.len != len(model) {
				t.Fatalf("%d is lost among %d, of which %d are counted", at, len(model), x.len)
			}
		}
	}
}

func TestDecodedFollowsEveryChange(t *testing.T) {
	c, name, now := New(1<<20), wire.MustName("example"), wire.Now()
	expiries := NewDecoded(c, func(_ wire.Name, step wire.AnswerStep, into *wire.Time) { *into = step.Expires })
	put := func(name wire.Name, expires wire.Time) {
		c.PutStep(c.Epoch(), Delegation, name, wire.TypeNS, &wire.AnswerStep{StoredAt: now, Expires: expires}, Authoritative)
	}
	find := func(at wire.Time) *wire.Time { return expiries.Find(Delegation, name, wire.TypeNS, at) }
	for expires := now + 1; expires < now+3; expires++ {
		if put(name, expires); *find(now) != expires {
			t.Errorf("got %d, want %d", *find(now), expires)
		}
	}
	if allocs := testing.AllocsPerRun(10, func() { find(now) }); allocs > 0 {
		t.Errorf("finding it again allocates %v times", allocs)
	}
	for i := range 50_000 {
		put(wire.MustName(fmt.Sprint("other", i)), now+1)
		if find(now+wire.Time(i/100)) == nil {
			t.Fatalf("it is evicted after %d others, although in use", i)
		}
	}
	if c.Apply(Flush(Scope{Name: name}), nil); find(now+500) != nil {
		t.Error("it outlasts a flush")
	}
}
