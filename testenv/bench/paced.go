package main

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A pacer spaces events evenly.
type pacer struct {
	gap   time.Duration
	slack time.Duration // the most that it makes up for, after a long sleep or a stall
	due   time.Time
}

func (p *pacer) wait() {
	if earliest := time.Now().Add(-p.slack); p.due.Before(earliest) {
		p.due = earliest
	}
	for p.due = p.due.Add(p.gap); time.Until(p.due) > 0; {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(time.Until(p.due)))), nil) // Go's timers round to milliseconds
	}
}

// roundTrips sends count queries at a fixed rate, whatever becomes of them. One
// with no reply when its lane's turn comes again is lost, and counts as that slow.
func (g *generator) roundTrips(ctx context.Context, s span, perSecond, count int) (times []time.Duration, lost uint64, err error) {
	g.cue(s, true, loadModeMODE_TIMED)
	defer g.halt()
	gap := time.Second / time.Duration(perSecond)
	pace := pacer{gap: gap, slack: gap}
	for i := 0; i < count+inFlight && ctx.Err() == nil; i++ {
		pace.wait()
		lane := i % inFlight
		took := time.Duration(atomic.SwapUint64(&g.state.Lanes[lane].RoundTripNs, 0))
		if i >= inFlight {
			if took == 0 {
				took, lost = time.Since(g.lanes[lane].at), lost+1
			}
			times = append(times, took)
		}
		if err := g.seed(lane); err != nil {
			return nil, 0, err
		}
	}
	return times, lost, context.Cause(ctx)
}

// flood sends up to perSecond packets a second for a while, with no regard for
// replies. It returns how many it sent.
func (g *generator) flood(ctx context.Context, s span, perSecond float64, length time.Duration) (sent uint64, err error) {
	burst := g.objects.Copies.MaxEntries()
	pace := pacer{gap: time.Duration(float64(burst) * float64(time.Second) / perSecond), slack: 200 * time.Microsecond}
	g.cue(s, true, loadModeMODE_FLOOD)
	defer g.halt()
	before := atomic.LoadUint64(&g.state.Sent)
	for start := time.Now(); time.Since(start) < length && ctx.Err() == nil; {
		pace.wait()
		if err := g.seed(0); err != nil {
			return 0, err
		}
	}
	return (atomic.LoadUint64(&g.state.Sent) - before) * uint64(burst), context.Cause(ctx)
}
