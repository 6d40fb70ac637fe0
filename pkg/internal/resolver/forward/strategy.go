package forward

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
)

// A Strategy puts a group's healthy servers in the order in which they are asked.
type Strategy string

// The strategies.
const (
	Ordered         Strategy = "ordered"          // as configured
	RoundRobin      Strategy = "round-robin"      // each is first in turn
	FastestResponse Strategy = "fastest-response" // by average response time, recursion included
	LowestLatency   Strategy = "lowest-latency"   // by the quickest recent reply, which shows the network's share
	Parallel        Strategy = "parallel"         // all at once
)

// remeasureAfter is how often a server that lost on speed gets another chance.
const remeasureAfter = 10 * time.Second

// A target is one address of a server.
type target struct {
	upstream.Server
	queries, failures atomic.Uint64

	// Cores may overwrite each other's samples, of which there are plenty then.
	mean, quickest      atomic.Int64 // of an upstream.RTT; 0 until measured, which ranks first
	measuredAt, racedAt atomic.Int64 // Unix nanoseconds
}

// measure takes in the time of a whole attempt, which unlike the client's samples includes retries and failures.
func (t *target) measure(took time.Duration) {
	now, rtt := time.Now(), upstream.RTT{Min: t.speed(LowestLatency)}
	if !isOld(t.measuredAt.Swap(now.UnixNano()), now) {
		rtt.Smoothed = t.speed(FastestResponse)
	}
	rtt.Add(took)
	t.mean.Store(int64(rtt.Smoothed))
	t.quickest.Store(int64(rtt.Min))
}

func isOld(at int64, now time.Time) bool { return now.Sub(time.Unix(0, at)).Abs() >= remeasureAfter }

// measureAtLeast takes in an attempt that brought no answer in so long.
func (t *target) measureAtLeast(took time.Duration) {
	if took > t.speed(FastestResponse) {
		t.measure(took)
	}
}

func (t *target) speed(by Strategy) time.Duration {
	if by == LowestLatency {
		return time.Duration(t.quickest.Load())
	}
	return time.Duration(t.mean.Load())
}

// claimRemeasure reports, to one caller, that the measurements are old.
func (t *target) claimRemeasure(now time.Time) bool {
	racedAt := t.racedAt.Load()
	return t.mean.Load() != 0 && isOld(t.measuredAt.Load(), now) && isOld(racedAt, now) && t.racedAt.CompareAndSwap(racedAt, now.UnixNano())
}

// arrange returns the order of asking, and how many to ask at once. Failing
// servers come last, and are probed so that they get their place back.
func (g *Group) arrange(targets []*target) (order []*target, atOnce int) {
	if len(targets) == 1 {
		return targets, 1
	}
	var byState [upstream.Unusable + 1][]*target
	for _, t := range targets {
		state := g.client.HealthOf(t.Server).State
		byState[state] = append(byState[state], t)
	}
	healthy, failing := byState[upstream.Healthy], byState[upstream.Failing]
	if len(healthy)+len(failing) == 0 {
		return targets, 1 // each fails at once, with the reason
	}
	if len(healthy) == 0 {
		return failing, len(failing) // any of them may be back
	}
	if g.opts.Strategy == Parallel {
		return append(healthy, failing...), len(healthy) + len(failing)
	}
	for _, t := range failing {
		g.client.Probe(t.Server)
	}
	healthy, atOnce = g.rank(healthy)
	return append(healthy, failing...), atOnce
}

func (g *Group) rank(targets []*target) (order []*target, atOnce int) {
	switch by := g.opts.Strategy; by {
	case RoundRobin:
		first := (g.turn.Add(1) - 1) % uint32(len(targets))
		return slices.Concat(targets[first:], targets[:first]), 1
	case FastestResponse, LowestLatency:
		slices.SortStableFunc(targets, func(a, b *target) int { return cmp.Compare(a.speed(by), b.speed(by)) })
		// A loser is measured again in a race with the best, so that no client waits for it.
		now := time.Now()
		for i, t := range targets[1:] {
			if t.claimRemeasure(now) {
				return slices.Insert(slices.Delete(targets, i+1, i+2), 1, t), 2
			}
		}
	}
	return targets, 1
}
