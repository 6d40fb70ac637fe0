package cache

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestFlushReachesEveryLevelAndEveryChainThroughTheName(t *testing.T) {
	c, kernel := withKernel(1 << 20)
	target := address("host.cdn.test", 1)
	c.PutStep(c.Epoch(), Data, name("host.cdn.test"), wire.TypeA, &target, Authoritative)
	putAnswer(c, "host.cdn.test", target)
	putAnswer(c, "www.test", alias("www.test", "HOST.cdn.test"), target)
	putAnswer(c, "denied.test", alias("denied.test", "x.cdn.test"), wire.AnswerStep{Rcode: wire.NXDomain, StoredAt: storedAt, Expires: storedAt + 60})
	putAnswer(c, "notcdn.test", address("notcdn.test", 2))
	// Only the kernel still holds these two.
	kernel.Offer(keyOf("kept.test"), new(putAnswer(New(0), "kept.test", alias("kept.test", "notcdn.test"))))
	kernel.Offer(keyOf("gone.test"), new(putAnswer(New(0), "gone.test", alias("gone.test", "a.test"), alias("a.test", "host.cdn.test"))))

	if removed := c.Apply(Flush(Scope{name("cdn.test"), false}), nil); removed != (Removed{}) {
		t.Errorf("flushing the name alone removed %+v below it", removed)
	}
	if removed := c.Apply(Flush(Subtree(name("cdn.test"))), nil); removed != (Removed{Steps: 1, Answers: 3}) {
		t.Errorf("removed %+v", removed)
	}
	if got := slices.Sorted(maps.Keys(kernel.answers)); !slices.Equal(got, []string{string(keyOf("kept.test")), string(keyOf("notcdn.test"))}) {
		t.Errorf("the kernel cache holds %q", got)
	}
	if c.Usage().Entries != 1 || !has(c, "notcdn.test") {
		t.Errorf("left: %+v", c.Usage())
	}
}

func TestWorkUnderWayLosesOnlyWhatAChangeReaches(t *testing.T) {
	inZone := InScopes(Subtree(name("zone.test")))
	for what, tc := range map[string]struct {
		change         Change
		steps, answers []string
	}{
		"everything": {Flush(Everything), nil, nil},
		"steps":      {Change{Steps: inZone}, []string{"alias.test", "other.test"}, []string{"other.test"}},
		"answers":    {Change{Answers: inZone}, []string{"a.zone.test", "alias.test", "other.test"}, []string{"other.test"}},
		"failures":   {Change{Failures: inZone}, []string{"a.zone.test", "alias.test", "other.test"}, []string{"a.zone.test", "alias.test", "other.test"}},
	} {
		chains := map[string][]wire.AnswerStep{
			"a.zone.test": {address("a.zone.test", 1)},
			"alias.test":  {alias("alias.test", "a.zone.test"), address("a.zone.test", 1)},
			"other.test":  {address("other.test", 1)},
		}
		c := New(1 << 20)
		finish := func(epoch *Epoch) {
			for owner, chain := range chains {
				c.PutStep(epoch, Data, name(owner), wire.TypeA, &chain[0], Authoritative)
				c.PutAnswer(epoch, keyOf(owner), new(wire.Pack(name(owner), chain, wire.PackOptions{Now: storedAt})))
			}
		}
		before, during := c.Epoch(), c.Epoch()
		c.Apply(tc.change, func() {
			during = c.Epoch()
			finish(during)
		})
		c.Apply(Change{Answers: InScopes(Subtree(name("later.test")))}, nil)
		finish(before)
		finish(during)
		for owner := range chains {
			if step, answer := len(c.StepsOf(name(owner))) > 0, has(c, owner); step != slices.Contains(tc.steps, owner) || answer != slices.Contains(tc.answers, owner) {
				t.Errorf("after a change to %s, %s has a step: %t, an answer: %t", what, owner, step, answer)
			}
		}
		if finish(c.Epoch()); c.Usage().Entries != 2*len(chains) {
			t.Errorf("after a change to %s, new work stored %+v", what, c.Usage())
		}
	}
}

// The index must find an answer wherever replacement and eviction have moved it.
func TestEditFindsLocalAnswersInAFullCache(t *testing.T) {
	c, kernel := withKernel(256 << 10)
	random, looked, edits := rand.New(rand.NewPCG(1, 2)), 0, 0
	for i := range 60_000 {
		host := fmt.Sprintf("host%d.zone.test", random.IntN(1500))
		switch owner := "www." + host; random.IntN(20) {
		case 0:
			scopes := []Scope{Subtree(name(host))}
			c.Apply(Change{Local: scopes, Answers: func(q wire.Question) bool { looked++; return scopes[0].Has(q.Name) }}, nil)
			if edits++; has(c, owner) || kernel.answers[string(keyOf(owner))] != nil {
				t.Fatalf("%s has outlived its edit", owner)
			}
		case 1, 2, 3, 4, 5, 6:
			has(c, owner)
		case 7, 8, 9:
			putAnswer(c, fmt.Sprintf("once%d.test", i), address("once.test", 1))
		default:
			step := address(owner, 1)
			step.Answer[0].Data = slices.Repeat(step.Answer[0].Data, 1+random.IntN(2))
			c.PutAnswer(c.Epoch(), keyOf(owner), new(wire.Pack(name(owner), []wire.AnswerStep{step}, wire.PackOptions{Now: storedAt})), name(owner))
		}
	}
	if looked > 2*edits {
		t.Errorf("%d edits looked at %d answers", edits, looked)
	}
}
