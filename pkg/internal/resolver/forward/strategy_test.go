package forward

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/testenv"
)

// arranged returns the order of asking as indexes of servers.
func arranged(g *Group) (indexes []int, atOnce int) {
	targets, _ := g.knownTargets()
	order, atOnce := g.arrange(slices.Clone(targets))
	for _, t := range order {
		indexes = append(indexes, slices.Index(targets, t))
	}
	return indexes, atOnce
}

func wantOrder(t *testing.T, g *Group, atOnce int, want ...int) {
	t.Helper()
	if got, gotAtOnce := arranged(g); !slices.Equal(got, want) || gotAtOnce != atOnce {
		t.Errorf("%s asks %v, %d at once; want %v, %d at once", g, got, gotAtOnce, want, atOnce)
	}
}

func TestRoundRobinTakesTurnsAmongTheHealthy(t *testing.T) {
	opts := Options{Strategy: RoundRobin, Servers: []Endpoint{endpoint(mock.ClosedPort(t))}}
	g, _ := startGroup(t, opts, mock.Answering(first), mock.Answering(second))
	ask(t, g)
	for range 2 {
		wantOrder(t, g, 1, 2, 1, 0)
		wantOrder(t, g, 1, 1, 2, 0)
	}
}

func TestStrategiesBySpeed(t *testing.T) {
	nearButBusy, farButSteady := []int{200, 2, 300, 250}, []int{30, 31, 30, 32}
	for strategy, best := range map[Strategy]int{FastestResponse: 1, LowestLatency: 0} {
		g, _ := startGroup(t, Options{Strategy: strategy}, mock.Silent, mock.Silent, mock.Silent)
		targets, _ := g.knownTargets()
		for i, times := range [][]int{nearButBusy, farButSteady} {
			for _, ms := range times {
				targets[i].measure(time.Duration(ms) * time.Millisecond)
			}
		}
		wantOrder(t, g, 1, 2, best, 1-best) // the unmeasured one first

		targets[2].measure(time.Second)
		wantOrder(t, g, 1, best, 1-best, 2)

		targets[2].measuredAt.Store(time.Now().Add(-remeasureAfter).UnixNano())
		wantOrder(t, g, 2, best, 2, 1-best)
		wantOrder(t, g, 1, best, 1-best, 2)

		targets[2].measure(time.Millisecond) // it won the race
		wantOrder(t, g, 1, 2, best, 1-best)
	}
}

func TestQuickRefusalsAndSlowAnswersLoseOnSpeed(t *testing.T) {
	t.Parallel()
	slow := func(q mock.Query) {
		time.Sleep(300 * time.Millisecond)
		q.Reply(q.Answer(first))
	}
	for _, strategy := range []Strategy{FastestResponse, LowestLatency} {
		g, _ := startGroup(t, Options{Strategy: strategy}, failing(dns.RcodeRefused), slow, mock.Answering(second))
		testenv.Eventually(t, "the servers to be in order of speed", func() bool {
			ask(t, g)
			order, _ := arranged(g)
			return slices.Equal(order, []int{2, 1, 0}) && ask(t, g) == second
		})
	}
}
