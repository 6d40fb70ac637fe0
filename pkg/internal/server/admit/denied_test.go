package admit

import (
	"net/netip"
	"testing"
	"time"
)

func TestRefusalsAreLimitedWithoutARateLimit(t *testing.T) {
	const queries = 3000
	for name, c := range map[string]struct {
		source func(i int) [4]byte
		want   int
	}{
		"one network":   {func(i int) [4]byte { return [4]byte{203, 0, 113, byte(i)} }, refusalLimit.Burst},
		"many networks": {func(i int) [4]byte { return [4]byte{203, byte(i >> 8), byte(i), 1} }, allRefusalsPerSecond},
	} {
		g, now, verdicts := New(Policy{RefuseDenied: true}), time.Now(), map[Verdict]int{}
		for i := range queries {
			verdicts[g.Admit(netip.AddrFrom4(c.source(i)), now)]++
		}
		if denied, limited := g.Stats(); verdicts[Refuse] != c.want || verdicts[Drop] != queries-c.want || denied != queries || limited != 0 {
			t.Errorf("%s: verdicts %v, %d denied, %d limited; want %d refusals", name, verdicts, denied, limited, c.want)
		}
	}
}
