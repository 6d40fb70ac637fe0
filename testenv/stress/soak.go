package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
	"github.com/shortstop-dns/shortstop/testenv/flood"
)

const (
	// The last process gets this share of the time, in rounds of the same faults. The first is its warm-up.
	lastShare = 0.6
	rounds    = 4
	// fatalPace is the time from one fatal fault to the next, unless the soak is too short for that.
	fatalPace = 20 * time.Second
	maxHold   = 12 * time.Second
	diskSize  = 32 << 20
)

// soakConfig has caches so small that they fill within a round, and compacts all the time.
var soakConfig = testenv.XDP("native").With(testenv.Config{
	"cache":            testenv.Config{"size": "1MiB", "compact_threshold": 0.01, "compact_interval": 2},
	"xdp":              testenv.Config{"cache_entries": 4096},
	"http":             testenv.Config{"listen": "127.0.0.1:8053"},
	"tcp_fork_limit":   maxWaiting,
	"tcp_per_ip_limit": maxWaiting,
})

// A soak is one long run. Faults are injected by one goroutine, which alone touches the daemon.
type soak struct {
	*model
	daemon      *testenv.Daemon
	disk        *testenv.Disk
	certificate *testenv.Certificate
	writer      *writer
	checker     *checker
	random      *rand.Rand    // for the faults
	hold        time.Duration // how long a lasting fault lasts
	panics      int

	memory        [][]float64 // of each round after the warm-up
	before, after testenv.Usage
	uptime        time.Duration
	kernelHits    uint64
}

func soakMode(flags *flag.FlagSet) func(context.Context) (string, error) {
	length := flags.Duration("length", 20*time.Minute, "how long the load lasts")
	seed := flags.Uint64("seed", 1, "chooses the queries, the moments of the kills and the damage")
	rate := flags.Int("rate", 300, "queries a second")
	return func(ctx context.Context) (tables string, err error) {
		if *length < time.Minute || *rate < 1 {
			return "", errors.New("-length must be a minute or more, and -rate 1 or more")
		}
		s := &soak{checker: newChecker(), random: rand.New(rand.NewPCG(*seed, 0))}
		if s.model, err = newModel(); err != nil {
			return "", err
		}
		defer func() { err = errors.Join(err, s.Close()) }()
		if err := s.start(); err != nil {
			return "", err
		}
		err = s.run(ctx, *length, *rate, rand.New(rand.NewPCG(*seed, 1)))
		if err = errors.Join(err, s.checker.result()); err != nil {
			err = errors.Join(err, s.saveLogs())
		}
		return s.tables(), err
	}
}

func (s *soak) start() (err error) {
	if s.certificate, err = testenv.NewCertificate(s.Dir, "dns.test"); err != nil {
		return err
	}
	s.daemon, err = s.NewDaemon(soakConfig, testenv.Config{"tls": testenv.Config{
		"cert_file": s.certificate.CertFile, "key_file": s.certificate.KeyFile, "dot": []string{testenv.Edge4.String(), testenv.Edge6.String()},
	}})
	if err != nil {
		return err
	}
	if s.disk, err = s.daemon.MountDisk(diskSize); err != nil {
		return err
	}
	progress("building a shortstop whose clock can be stepped")
	if err := errors.Join(s.config(s.daemon), s.daemon.EnableFaults()); err != nil {
		return err
	}
	if err := s.daemon.Start(); err != nil {
		return err
	}
	s.writer = &writer{client: control.NewClient(s.daemon.ControlSocket), checker: s.checker, items: s.stored}
	for _, item := range s.stored {
		s.writer.write(item)
	}
	s.before, err = s.daemon.Usage()
	return errors.Join(err, s.checker.result())
}

func (s *soak) run(ctx context.Context, length time.Duration, rate int, questions *rand.Rand) error {
	var load sync.WaitGroup
	loading, stop := context.WithCancel(ctx)
	load.Go(func() { s.keepAsking(loading, questions, rate) })
	load.Go(func() { s.keepChanging(loading) })
	load.Go(func() { s.writer.keepWriting(loading) })
	last := time.Duration(lastShare * float64(length))
	err := s.runFatalFaults(ctx, length-last)
	if err == nil {
		err = s.runNonFatalFaults(ctx, last)
	}
	stop()
	if load.Wait(); err != nil {
		return err
	}
	s.after, err = s.daemon.AwaitUsage(s.before)
	if err := errors.Join(err, checkFlat(s.memory)); err != nil || s.checker.result() != nil {
		return err // with the process whose counters may tell why
	}
	// The last audit is of what a new process finds on disk.
	return s.restartAround(syscall.SIGTERM, func() error { return nil })
}

func (s *soak) runFatalFaults(ctx context.Context, length time.Duration) error {
	turns := max(1, int(length/fatalPace)/len(fatalFaults))
	for range turns {
		if err := s.runRound(ctx, fatalFaults, length/time.Duration(turns)); err != nil {
			return err
		}
	}
	return nil
}

func (s *soak) runNonFatalFaults(ctx context.Context, length time.Duration) error {
	begun := time.Now()
	s.hold = min(maxHold, length/rounds/time.Duration(len(nonFatalFaults))/2)
	if err := s.awaitFullCache(ctx); err != nil {
		return err
	}
	for round := range rounds {
		sampling, stop := context.WithCancel(ctx)
		series, process := make(chan []float64), s.daemon.Process
		go func() { series <- sampleMemory(sampling, process) }()
		err := s.runRound(ctx, nonFatalFaults, length/rounds)
		stop()
		if samples := <-series; round > 0 {
			s.memory = append(s.memory, samples)
		}
		if s.uptime = time.Since(begun); err != nil {
			return err
		}
	}
	status, err := s.writer.client.Status(ctx)
	if s.kernelHits = status.XDP.Hits; err == nil && s.kernelHits == 0 {
		err = errors.New("the kernel answered nothing")
	}
	return err
}

// awaitFullCache adds to the load until the cache has all the memory that it will get.
func (s *soak) awaitFullCache(ctx context.Context) error {
	const bursts, rate = 300, 300
	for range bursts {
		burst, stop := context.WithTimeout(ctx, time.Second)
		s.keepAsking(burst, s.random, rate)
		stop()
		status, err := s.writer.client.Status(ctx)
		if err != nil || float64(status.Cache.Bytes) > flood.FullShare*float64(status.Cache.Size) {
			return err
		}
	}
	return errors.New("the cache did not fill")
}

// runRound gives each fault an equal share of the time, which starts without it.
func (s *soak) runRound(ctx context.Context, faults []*fault, length time.Duration) error {
	begun, share := time.Now(), length/time.Duration(len(faults))
	for n, f := range faults {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(max(share/4, time.Until(begun.Add(time.Duration(n+1)*share-s.hold)))):
		}
		if err := s.checkRunning(); err != nil {
			return err
		}
		progress("%s  %s", time.Now().Format(time.TimeOnly), f.name)
		if err := s.checker.during(f, func() error { return f.inject(s) }); err != nil {
			return fmt.Errorf("%s: %w", f.name, errors.Join(err, s.checkRunning()))
		}
	}
	return s.checkRunning()
}

func (s *soak) checkRunning() error {
	if s.daemon.Exited() {
		s.checker.noteExit(s.daemon.Log())
		return errors.New("the daemon is not running")
	}
	return nil
}

// saveLogs keeps what all the daemon's processes wrote and its status, which would go with the network.
func (s *soak) saveLogs() error {
	file, err := os.CreateTemp("", "shortstop-soak-*.log")
	if err != nil {
		return err
	}
	for _, p := range s.Edge.Processes() {
		fmt.Fprint(file, p.Log())
	}
	if status, err := s.daemon.CLI("status"); err == nil {
		fmt.Fprint(file, status)
	}
	progress("the daemon's log is in %s", file.Name())
	return file.Close()
}

func (s *soak) tables() string {
	j := s.checker
	var medians []string
	for _, series := range s.memory {
		medians = append(medians, fmt.Sprintf("%.1f", median(series)))
	}
	totals := [][]string{
		{"Figure", "Value"},
		{"Queries", withCommas(j.queries)},
		{"Right replies", withCommas(j.right)},
		{"Of those, marked as stale", withCommas(j.stale)},
		{"Slowest right reply", j.slowest.Round(time.Millisecond).String()},
		{"Writes acknowledged", withCommas(j.writes)},
		{"Scripts and zones read back", withCommas(j.audited)},
	}
	for _, f := range violations {
		totals = append(totals, []string{string(f), withCommas(j.found[f])})
	}
	totals = append(totals, [][]string{
		{"Life of the last process", s.uptime.Round(time.Second).String()},
		{"Its answers from the kernel", withCommas(int64(s.kernelHits))},
		{"Its median resident MiB, by round", strings.Join(medians, " → ")},
		{"Goroutines at rest, first and last", withCommas(s.before.Goroutines) + " → " + withCommas(s.after.Goroutines)},
		{"Descriptors at rest, first and last", withCommas(s.before.Descriptors) + " → " + withCommas(s.after.Descriptors)},
	}...)
	costs := [][]string{{"Fault", "Times", "SERVFAIL", "No reply", "Failed writes"}}
	for _, f := range append(fatalFaults, nonFatalFaults...) {
		if c := j.costs[f.name]; c != nil {
			costs = append(costs, []string{f.name, withCommas(c.times), withCommas(c.servfails), withCommas(c.silences), withCommas(c.writes)})
		}
	}
	return figures.Table(totals, 1) + "\n" + figures.Table(costs, 1)
}
