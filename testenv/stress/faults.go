package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	// failureMemory is how long SERVFAIL may outlast its cause: a resolution
	// takes up to 9 s, and its failure is cached for up to 8.
	failureMemory = 17 * time.Second
	// attempts bounds the tries at a fault that may miss its moment.
	attempts = 20
	downtime = datagramLost | streamLost | writeCut
)

// A fault is injected and undone by one call.
type fault struct {
	name     string
	explains symptom
	inject   func(*soak) error
}

// fatalFaults end the process.
var fatalFaults = []*fault{
	{"SIGKILL during a write", downtime, (*soak).killWrite},
	{"SIGKILL during compaction", downtime, (*soak).killCompaction},
	{"SIGKILL during a restore", downtime, (*soak).killRestore},
	{"SIGKILL as the cache loads", downtime, (*soak).killLoad},
	{"cache.db cut short", downtime, func(s *soak) error { return s.damageCache(testenv.Truncate(s.random.Float64())) }},
	{"cache.db with flipped bits", downtime, func(s *soak) error { return s.damageCache(testenv.FlipBits(20, s.random.Uint64())) }},
}

// nonFatalFaults are those that one process must live through.
var nonFatalFaults = []*fault{
	{"Silent upstreams", upstreamFailed, (*soak).silenceUpstreams},
	{"A full disk", writeRefused, (*soak).fillDisk},
	{"A read-only state folder", writeRefused, (*soak).protectDisk},
	{"No descriptors left", upstreamFailed | streamLost | writeCut, (*soak).takeDescriptors},
	{"A panic in one query", 0, (*soak).injectPanics},
	{"A stepped clock", 0, (*soak).stepClock},
	{"Reloads and flushes", 0, (*soak).reloadAndFlush},
	{"Changes of every kind", 0, (*soak).changeAll},
}

// untilHit repeats a fault until it has met the moment that it aims at.
func untilHit(try func() (hit bool, err error)) error {
	for range attempts {
		if hit, err := try(); hit || err != nil {
			return err
		}
	}
	return fmt.Errorf("missed its moment %d times", attempts)
}

// stop ends the daemon, which must be running.
func (s *soak) stop(signal syscall.Signal) error {
	if err := s.checkRunning(); err != nil {
		return err
	}
	if err := s.daemon.Stop(signal); err != nil && signal != syscall.SIGKILL {
		s.checker.noteExit(s.daemon.Log())
		return err
	}
	return nil
}

// startAndAudit needs the writer's lock, so that no write hides a loss from the audit.
func (s *soak) startAndAudit() error {
	if err := s.daemon.Start(); err != nil {
		return err
	}
	s.writer.audit()
	return nil
}

// killWithin kills the daemon at a random moment of a change that should take about so long.
func (s *soak) killWithin(length time.Duration, change func() writeResult) (hit bool, err error) {
	result := make(chan writeResult)
	go func() { result <- change() }()
	time.Sleep(time.Duration(s.random.Int64N(int64(length))))
	err = s.stop(syscall.SIGKILL)
	if hit = <-result == unknown; err != nil {
		return hit, err
	}
	return hit, s.startAndAudit()
}

func (s *soak) killWrite() error {
	a := s.writer
	a.Lock()
	defer a.Unlock()
	write := func() writeResult {
		_, result := a.write(a.nextItem())
		return result
	}
	return untilHit(func() (bool, error) {
		begun := time.Now()
		write()
		return s.killWithin(time.Since(begun), write)
	})
}

// killRestore restores a backup that differs from the stored data in one item.
func (s *soak) killRestore() error {
	a := s.writer
	a.Lock()
	defer a.Unlock()
	return untilHit(func() (bool, error) {
		var backup bytes.Buffer
		item := a.nextItem()
		address, _ := a.write(item)
		if err := withTimeout(func(ctx context.Context) error { return a.client.Backup(ctx, &backup) }); err != nil {
			return false, err
		}
		restore := func() writeResult {
			return a.change(item, address, func(ctx context.Context) error { return a.client.Restore(ctx, bytes.NewReader(backup.Bytes())) })
		}
		a.write(item)
		begun := time.Now()
		restore()
		length := time.Since(begun)
		a.write(item)
		return s.killWithin(length, restore)
	})
}

// restartAround stops the daemon while the writer is at work, and does something before it starts again.
func (s *soak) restartAround(signal syscall.Signal, between func() error) error {
	if err := s.stop(signal); err != nil {
		return err
	}
	s.writer.Lock()
	defer s.writer.Unlock()
	if err := between(); err != nil {
		return err
	}
	return s.startAndAudit()
}

func (s *soak) cacheFile() string { return filepath.Join(s.daemon.StateDir, "cache.db") }

// killCompaction has hit if the new file is left behind.
func (s *soak) killCompaction() error {
	compacting := func() bool {
		_, err := os.Stat(s.cacheFile() + ".new")
		return err == nil
	}
	return untilHit(func() (hit bool, err error) {
		err = s.Edge.Do(func() error {
			deadline := time.Now().Add(testenv.WaitTimeout)
			for _, want := range []bool{false, true} { // past one that an earlier kill has left
				for ; compacting() != want; time.Sleep(100 * time.Microsecond) {
					if time.Now().After(deadline) {
						return errors.New("cache.db is never compacted")
					}
				}
			}
			return nil
		})
		if err != nil {
			return false, err
		}
		err = s.restartAround(syscall.SIGKILL, func() error {
			return s.Edge.Do(func() error { hit = compacting(); return nil })
		})
		return hit, err
	})
}

// killLoad kills a daemon as soon as it serves, which is when it begins to read cache.db.
func (s *soak) killLoad() error {
	return s.restartAround(syscall.SIGTERM, func() error {
		if err := s.daemon.Start(); err != nil {
			return err
		}
		return s.stop(syscall.SIGKILL)
	})
}

func (s *soak) damageCache(damage testenv.Damage) error {
	return s.restartAround(syscall.SIGTERM, func() error {
		return s.Edge.Do(func() error { // earlier ones would fill the small disk
			aside, _ := filepath.Glob(s.cacheFile() + ".damaged*")
			var err error
			for _, path := range aside {
				err = errors.Join(err, os.Remove(path))
			}
			return errors.Join(err, s.Edge.Damage(s.cacheFile(), damage))
		})
	})
}

func (s *soak) silenceUpstreams() error {
	s.setHooks(zone.Drop())
	time.Sleep(s.hold)
	s.setHooks()
	return nil
}

// fillDisk also imports a large zone, as small changes fit in the file. The
// import succeeds if the daemon has just made room by replacing cache.db.
func (s *soak) fillDisk() error {
	const ballast = "ballast.lan."
	client, records := s.writer.client, 4000
	err := untilHit(func() (bool, error) {
		if err := s.disk.Fill(); err != nil {
			return false, err
		}
		text := fmt.Sprintf("$GENERATE 1-%d n$ TXT %s", records, strings.Repeat("x", 250))
		return refused == s.writer.call("import "+ballast, func(ctx context.Context) error {
			_, err := client.ImportZone(ctx, ballast, "", "ballast.zone", strings.NewReader(text))
			if err == nil {
				records += 4000 // the room that it took is the file's now
				err = client.DeleteZone(ctx, ballast)
			}
			return err
		}), nil
	})
	time.Sleep(s.hold)
	return errors.Join(err, s.disk.Free())
}

func (s *soak) protectDisk() error {
	restore, err := s.daemon.LimitFileSize(0) // for the files that are open already
	if err != nil {
		return err
	}
	err = s.disk.MakeReadOnly()
	time.Sleep(s.hold)
	return errors.Join(err, s.disk.MakeWritable(), restore())
}

func (s *soak) takeDescriptors() error {
	restore, err := s.daemon.LimitDescriptors(0)
	if err != nil {
		return err
	}
	time.Sleep(s.hold)
	return restore()
}

// injectPanics expects SERVFAIL for the queries that meet one, and for no other.
func (s *soak) injectPanics() error {
	const series = "shortstop_panics_total"
	sites := []testenv.PanicSite{testenv.InCheck, testenv.InSubmit, testenv.InFetch}
	for _, site := range sites {
		if err := s.daemon.PanicAt(site); err != nil {
			return err
		}
		s.ask(expectation{name: "panic." + newLabel(s.random) + "wild.unsigned.example.", qtype: dns.TypeA, rcode: dns.RcodeServerFailure}, transport{})
	}
	s.panics += len(sites)
	counted, err := s.daemon.Metrics(series)
	if err == nil && int(counted[0]) != s.panics {
		err = fmt.Errorf("%s is %v after %d planted panics", series, counted[0], s.panics)
	}
	return errors.Join(err, s.daemon.PanicAt(testenv.Nowhere))
}

// stepClock stays within the time for which the signatures hold.
func (s *soak) stepClock() error {
	for _, step := range []time.Duration{20 * time.Minute, -40 * time.Minute, 20 * time.Minute} {
		if err := s.daemon.StepClock(step); err != nil {
			return err
		}
		time.Sleep(s.hold / 3)
	}
	return nil
}

func (s *soak) reloadAndFlush() error {
	client := s.writer.client
	for n, name := range []string{changingZone, "lan.", "example.", "."} {
		err := withTimeout(func(ctx context.Context) error {
			if err := s.daemon.Configure(testenv.Config{"qname_minimisation": n%2 == 1}); err != nil {
				return err
			}
			_, reloadErr := client.Reload(ctx)
			time.Sleep(s.hold / 4)
			_, flushErr := client.FlushCache(ctx, control.Flush{Name: name, Subtree: true})
			return errors.Join(reloadErr, flushErr)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
