package wire

import (
	"fmt"
	"testing"
)

func TestWellFormed(t *testing.T) {
	forSeeds(t, 100, func(g generator) {
		for _, set := range must(ParseReply(must(g.reply().Pack()))).Answer {
			equal(t, set.Type.String(), set.WellFormed(), true)
		}
	})
	address := []byte{192, 0, 2, 1}
	for name, set := range map[string]RRset{
		"no records":      NewRRset(Root, TypeA, 1),
		"no owner":        NewRRset("", TypeA, 1, address),
		"cut owner":       NewRRset("\x05a", TypeA, 1, address),
		"short data":      NewRRset(Root, TypeAAAA, 1, address),
		"compressed name": NewRRset(Root, TypeMX, 1, []byte{0, 0, pointerTag, 0}),
		"short signature": {Name: Root, Type: TypeA, Class: ClassIN, Data: [][]byte{address}, Sigs: [][]byte{address}},
	} {
		equal(t, name, set.WellFormed(), false)
	}
}

func TestWhatSignaturesClaim(t *testing.T) {
	signature := func(labels int, expires Time) string {
		return fmt.Sprintf("a.b. 1 RRSIG A 13 %d 1 %d 0 7 b. QUJD", labels, uint32(expires))
	}
	const now = 1<<32 - 10 // just before the field wraps round
	for name, tc := range map[string]struct {
		set              RRset
		until            Time
		signed, wildcard bool
	}{
		"unsigned":        {sets("a.b. 1 A 192.0.2.1")[0], 0, false, false},
		"expired":         {sets(signature(2, now-5))[0], now - 5, true, false},
		"the last counts": {sets(signature(2, now+50), signature(1, now+5))[0], now + 50, true, true},
	} {
		until, signed := tc.set.SignedUntil(now)
		equal(t, name, [...]any{until, signed, tc.set.ClaimsWildcard()}, [...]any{tc.until, tc.signed, tc.wildcard})
	}
}

func TestHasAlias(t *testing.T) {
	for text, want := range map[string]bool{"a.b. 1 CNAME c.": true, "b. 1 DNAME c.": true, "a.b. 1 NS c.": false} {
		answer := Pack(MustName("a.b"), []Link{{Answer: sets(text)}}, PackOptions{})
		equal(t, text, answer.HasAlias(), want)
	}
	equal(t, "no records", (&Answer{}).HasAlias(), false)
}
