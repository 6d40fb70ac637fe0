// Package flood floods a daemon on a test network, and checks that a
// well-behaved client is served meanwhile and that nothing is held afterwards.
//
// Each flood has a fixed rate and an end, and reaches only the network's edge.
package flood

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A Flood is one kind of hostile load.
type Flood struct {
	Name string
	Rate int // queries or connections a second

	send func(ctx context.Context, t *floodRun) error
	// pressure says how hard the daemon has been pressed, and whether that makes a flood.
	pressure func(t *floodRun) (what string, enough bool, err error)
	silence  bool // no name server answers
	takesTCP bool // it takes all of tcp_fork_limit, which leaves a new client only UDP
	misses   *missLoad
}

var signedNames = randomNames("nsec3.example.")

// All lists the floods that aim at cached names and at memory. See also [Misses].
var All = []Flood{
	{Name: "unsigned", Rate: 10_000, send: randomNames("unsigned.example."), pressure: cacheFills},
	{Name: "signed", Rate: 25_000, send: signedNames, pressure: cacheFills},
	{Name: "sources", Rate: 60_000, send: manySources, pressure: bucketFills},
	{Name: "tcp-few", Rate: 500, send: slowConnections(8), pressure: refusals},
	{Name: "tcp-many", Rate: 500, send: slowConnections(1000), pressure: refusals, takesTCP: true},
	{Name: "silent", Rate: 25_000, send: randomNames(silentZones...), pressure: shedding, silence: true},
}

// Options say how a flood is run.
type Options struct {
	// A flood lasts for Length, and then until it has pressed the daemon hard
	// enough. It fails if that takes until Limit.
	Length, Limit time.Duration
	// Tries is how often the well-behaved client sends a query before it gives up.
	Tries  int
	Config testenv.Config
}

// A Result is what came of a flood.
type Result struct {
	Sent                int64
	Pressure            string
	Answered, Repeated  int // the well-behaved client's questions, and its further tries
	Before, Most, After testenv.Usage
	PeakMiB             float64
	Misses              *MissResult // nil unless the flood is one of [Misses]
}

// baseConfig leaves the rate limit at its defaults, but for the flooder of names.
var baseConfig = testenv.Config{
	"http":       testenv.Config{"listen": "127.0.0.1:8053"},
	"rate_limit": testenv.Config{"queries_per_second": nil, "burst": nil, "exempt": []string{flooder.String()}},
}

// A floodRun is one flood against one daemon.
type floodRun struct {
	Flood
	Options
	network *testenv.Network
	daemon  *testenv.Daemon
	sent    atomic.Int64
	started time.Time
	victims victims
	result  Result

	countedBefore float64 // what the pressure's counter stood at when the flood began
}

// Run starts a daemon on a network of its own, and floods it. The result holds
// what was measured up to any failure.
func (f Flood) Run(ctx context.Context, o Options) (_ Result, err error) {
	t := &floodRun{Flood: f, Options: o}
	tree := zone.Standard()
	addSteadyZone(tree)
	if t.network, err = testenv.NewNetwork(tree); err != nil {
		return t.result, err
	}
	defer func() { err = errors.Join(err, t.network.Close()) }()
	if err := t.prepare(ctx); err != nil {
		return t.result, err
	}

	t.started = time.Now()
	sending, stop := context.WithTimeout(ctx, o.Limit)
	group, sending := errgroup.WithContext(sending)
	group.Go(func() error { return f.send(sending, t) })
	group.Go(func() error { return t.runGoodClient(sending) })
	group.Go(func() error {
		defer stop()
		return t.watch(sending)
	})
	err = group.Wait()
	t.result.Sent = t.sent.Load()
	if ctx.Err() != nil {
		return t.result, context.Cause(ctx)
	}
	if f.misses != nil {
		err = errors.Join(err, f.checkMisses(t.result.Misses))
	}
	err = errors.Join(err, t.awaitRecovery())
	if t.daemon.Exited() {
		err = errors.Join(err, fmt.Errorf("the daemon ended:\n%s", t.daemon.Log()))
	}
	return t.result, err
}

func (t *floodRun) prepare(ctx context.Context) (err error) {
	if err := routeSourcePool(t.network); err != nil {
		return err
	}
	if t.daemon, err = t.network.StartDaemon(baseConfig, t.Config); err != nil {
		return err
	}
	if err := t.awaitNewName("www.alg15.example."); err != nil {
		return err
	}
	if t.result.Before, err = t.daemon.Usage(); err != nil {
		return err
	}
	if t.silence {
		return t.prepareSilence(ctx)
	}
	if t.misses != nil {
		return t.prepareMisses()
	}
	return t.cacheSteadyNames()
}

// watch notes the highest usage, and returns once the flood is long and hard enough.
func (t *floodRun) watch(ctx context.Context) (err error) {
	for enough := false; !enough || time.Since(t.started) < t.Length; {
		select {
		case <-ctx.Done():
			return fmt.Errorf("the flood ended too soon, at %s", t.result.Pressure)
		case <-time.After(250 * time.Millisecond):
		}
		if t.result.Pressure, enough, err = t.pressure(t); err != nil {
			return err
		}
		now, err := t.daemon.Usage()
		if err != nil {
			return err
		}
		most := &t.result.Most
		most.Goroutines, most.Descriptors = max(most.Goroutines, now.Goroutines), max(most.Descriptors, now.Descriptors)
	}
	return nil
}

// awaitRecovery waits for the daemon to let go of what the flood made it hold, and to resolve again.
func (t *floodRun) awaitRecovery() error {
	var usageErr, peakErr error
	t.result.After, usageErr = t.awaitIdle()
	t.result.PeakMiB, peakErr = t.daemon.PeakMiB()
	t.network.Tree.EachServer(func(s *zone.Server) { s.SetHooks() })
	return errors.Join(usageErr, peakErr, t.awaitNewName("www.alg13.example."), t.awaitVictims())
}

// awaitIdle waits for the resolutions to end, as one that waits need not hold
// a goroutine, and for the daemon's usage to return.
func (t *floodRun) awaitIdle() (testenv.Usage, error) {
	var metricsErr error
	timeout := testenv.Await("the resolutions to end", func() bool {
		var values []float64
		values, metricsErr = t.daemon.Metrics("shortstop_resolutions_inflight")
		return metricsErr != nil || values[0] == 0
	})
	usage, err := t.daemon.AwaitUsage(t.result.Before)
	return usage, errors.Join(timeout, metricsErr, err)
}
