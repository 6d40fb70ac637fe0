package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

// samples is how many parts a measurement has. The median one counts.
const samples = 3

// A scenario is a workload that is ready to run.
type scenario struct {
	testbed        *testbed
	workload       *workload
	generator      *generator
	questions      []question // the measured ones
	warm, measured frameRange
	length         time.Duration // of a measurement
}

// A trial is one target, newly started, under one workload.
type trial struct {
	*scenario
	profile string // where perf records the server's core, if anywhere
	checker checker

	process     *testenv.Process // nil for the reflector
	daemon      *testenv.Daemon  // nil unless the target is shortstop
	certificate *testenv.Certificate
	cleanups
}

// counters are what a source of load has seen so far.
type counters struct {
	answers, failures, lost uint64
	done                    bool // its script has run out
}

// A source reports its counters. It is asked often, and replaces lost queries then.
type source func() (counters, error)

func (t *trial) run(ctx context.Context, name string) (r result, err error) {
	defer t.closeInto(&err)
	t.checker.tree = t.testbed.Tree
	if err := targets[name].start(t); err != nil {
		return r, err
	}
	t.onClose(func() error { t.generator.halt(); return nil })
	if err := errors.Join(t.testbed.pinDevices(), t.testbed.setPolling(true)); err != nil {
		return r, err
	}
	if err := t.prime(); err != nil {
		return r, err
	}
	if r, err = t.workload.measure(t, ctx); err != nil {
		return r, err
	}
	r.Target, r.Checked = name, t.checker.checked.Load()
	if t.process != nil {
		r.MemoryMiB, err = t.process.ResidentMiB()
	}
	return r, err
}

// prime has the server find the zone with one query. Under load, some resolvers
// would go to the root once for each query in flight.
func (t *trial) prime() error {
	if t.process == nil {
		return nil
	}
	first := question{signed: t.workload.signed > 0}
	_, err := t.testbed.Exchange(first.name(), first.qtype())
	return err
}

// warmUp asks for each cached name twice, as some caches admit a name on its second use.
func (t *trial) warmUp(ctx context.Context) error {
	for range 2 {
		if err := t.generator.loop(t.warm, false); err != nil {
			return err
		}
		if _, err := pollUntil(ctx, t.generator.poll, func(now counters) bool { return now.done }); err != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond) // for the last replies
	}
	return nil
}

// pollUntil polls a source until enough says so. It gives up on a server that has stopped answering.
func pollUntil(ctx context.Context, poll source, enough func(counters) bool) (counters, error) {
	const stallTimeout = 10 * time.Second
	var answers uint64
	for moved := time.Now(); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		now, err := poll()
		if err != nil || enough(now) {
			return now, err
		}
		if now.answers != answers {
			answers, moved = now.answers, time.Now()
		} else if time.Since(moved) > stallTimeout {
			return now, fmt.Errorf("no answer for %v", stallTimeout)
		}
	}
	return counters{}, context.Cause(ctx)
}

// observed runs measure while a socket client checks replies, and perf records if it should.
func (t *trial) observed(ctx context.Context, measure func() (result, error)) (r result, err error) {
	runtime.GC() // now, and not on the client's core while it is needed
	var c cleanups
	defer c.closeInto(&err)
	if t.process != nil && !t.workload.encrypted() { // those clients check their own replies
		watching, stop := context.WithCancel(ctx)
		checked := make(chan error, 1)
		go func() { checked <- t.checker.watch(watching, t.testbed.Client, t.workload.pool().edge, t.questions) }()
		c.onClose(func() error { t.generator.halt(); stop(); return <-checked })
	}
	if t.profile != "" {
		if err := t.record(&c); err != nil {
			return r, err
		}
	}
	return measure()
}

func (t *trial) record(c *cleanups) error {
	perf, err := t.testbed.Client.Start(testenv.Command("perf", "record", "-g", "--no-buildid-cache",
		"--cpu", strconv.Itoa(int(t.testbed.server)), "--output", t.profile, "--", "sh", "-c", "echo recording; exec sleep 3600"))
	if err != nil {
		return err
	}
	c.onClose(func() error {
		// perf writes its file, and then dies of a signal.
		if exit, ok := errors.AsType[*exec.ExitError](perf.Stop(syscall.SIGINT)); ok && exit.Exited() {
			return fmt.Errorf("perf: %w\n%s", exit, perf.Log())
		}
		return nil
	})
	return perf.AwaitLog("recording")
}

// timed turns the count that work returns into rates.
func (t *trial) timed(work func() (uint64, error)) (result, error) {
	idleBefore, err := t.testbed.server.idle()
	if err != nil {
		return result{}, err
	}
	start := time.Now()
	count, err := work()
	if err != nil {
		return result{}, err
	}
	elapsed := time.Since(start)
	idleAfter, err := t.testbed.server.idle()
	return rates(count, elapsed, idleAfter-idleBefore), err
}

// sample counts a source's answers for a while, or until it runs out.
func (t *trial) sample(ctx context.Context, poll source, length time.Duration) (result, error) {
	var before, after counters
	r, err := t.timed(func() (_ uint64, err error) {
		if before, err = poll(); err != nil {
			return 0, err
		}
		end := time.Now().Add(length)
		after, err = pollUntil(ctx, poll, func(now counters) bool { return now.done || time.Now().After(end) && now.answers > before.answers })
		return after.answers - before.answers, err
	})
	if err != nil {
		return r, err
	}
	r.Lost = after.lost - before.lost
	if failures := after.failures - before.failures; failures > 0 {
		return r, fmt.Errorf("%d replies were no answers, beside %d that were", failures, after.answers-before.answers)
	}
	return r, nil
}

// steady lets a load settle, and returns the median of its samples.
func (t *trial) steady(ctx context.Context, poll source) (result, error) {
	results := make([]result, 1+samples)
	for i := range results {
		length := t.length / samples
		if i == 0 {
			length /= 3
		}
		var err error
		if results[i], err = t.sample(ctx, poll, length); err != nil {
			return result{}, err
		}
	}
	return median(results[1:]), nil
}

// throughput measures answers over UDP.
func (t *trial) throughput(ctx context.Context) (result, error) {
	if err := t.warmUp(ctx); err != nil {
		return result{}, err
	}
	return t.observed(ctx, func() (result, error) {
		repeat := t.workload.script == nil
		if err := t.generator.loop(t.measured, repeat); err != nil {
			return result{}, err
		}
		if repeat {
			return t.steady(ctx, t.generator.poll)
		}
		return t.once(ctx)
	})
}

// once measures a script that has new names, and what they cost in queries upstream.
func (t *trial) once(ctx context.Context) (result, error) {
	answered := atomic.LoadUint64(&t.generator.state.Answers)
	before, err := t.testbed.sentUpstream()
	if err != nil {
		return result{}, err
	}
	r, err := t.sample(ctx, t.generator.poll, t.length)
	if err != nil {
		return r, err
	}
	after, err := t.testbed.sentUpstream()
	r.Upstream = float64(after-before) / float64(max(atomic.LoadUint64(&t.generator.state.Answers)-answered, 1))
	return r, err
}

func (t *trial) latency(ctx context.Context) (result, error) {
	if err := errors.Join(t.warmUp(ctx), t.testbed.setPolling(false)); err != nil {
		return result{}, err
	}
	return t.observed(ctx, func() (result, error) {
		failures := t.generator.state.Failures
		times, lost, err := t.generator.roundTrips(ctx, t.measured, latencyRate, max(int(t.length.Seconds()*latencyRate), 100))
		if err != nil {
			return result{}, err
		}
		if failures = t.generator.state.Failures - failures; failures > 0 {
			return result{}, fmt.Errorf("%d replies were no answers", failures)
		}
		slices.Sort(times)
		return result{MedianMicros: percentile(times, 50), P99Micros: percentile(times, 99), Lost: lost}, nil
	})
}

// drops measures the limiter by its own counters. A flood that is too fast is
// lost in queues, at a cost that is not the limiter's, so the first flood only
// finds a rate that the server can take.
func (t *trial) drops(ctx context.Context) (result, error) {
	const fullFlood = 10e6 // packets a second, which is about what one core can copy
	if err := t.warmUp(ctx); err != nil {
		return result{}, err
	}
	return t.observed(ctx, func() (result, error) {
		r, sent, err := t.floodAt(ctx, fullFlood)
		if err == nil && r.Lost > sent/20 {
			r, _, err = t.floodAt(ctx, r.PerSecond)
		}
		return r, err
	})
}

func (t *trial) floodAt(ctx context.Context, perSecond float64) (r result, sent uint64, err error) {
	before, err := t.limited()
	if err != nil {
		return r, 0, err
	}
	answered := t.generator.state.Answers
	r, err = t.timed(func() (uint64, error) {
		sent, err = t.generator.flood(ctx, t.measured, perSecond, t.length/2)
		return sent, err
	})
	if err != nil {
		return r, 0, err
	}
	after, err := t.limited()
	if err != nil {
		return r, 0, err
	} else if after == before {
		return r, 0, fmt.Errorf("the limiter dropped none of %d packets", sent)
	}
	share := float64(after-before) / float64(sent)
	r.PerCore, r.PerSecond = r.PerCore*share, r.PerSecond*share
	r.Lost = sent - min(sent, after-before+t.generator.state.Answers-answered)
	return r, sent, nil
}

func (t *trial) limited() (uint64, error) {
	status, err := t.daemon.Status()
	return status.XDP.Limited + status.Queries.Limited, err
}
