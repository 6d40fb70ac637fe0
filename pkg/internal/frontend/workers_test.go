package frontend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A starvedRouter stands for resolutions that get no processor, and so don't end when they are given up.
type starvedRouter struct {
	Router
	entered atomic.Int64
	turn    chan struct{}
}

func (r *starvedRouter) Chain(context.Context, route.Request) ([]wire.Link, error) {
	r.entered.Add(1)
	<-r.turn
	return nil, errors.New("no answer")
}

const maxInflight = 10

func starved(t *testing.T) (*Frontend, *starvedRouter) {
	f, router := New(cache.New(1<<20), slog.New(slog.DiscardHandler)), &starvedRouter{turn: make(chan struct{})}
	f.Configure(Settings{Router: router, EDNSSize: 1232, MaxInflight: maxInflight})
	t.Cleanup(f.Close)
	return f, router
}

func numberedQuery(n int) []byte {
	return wire.AppendQuery(nil, 1, wire.RD, wire.Ask(wire.MustName(fmt.Sprint("n", n)), wire.TypeA), 1232)
}

func TestDisplacedJobsDoNotPileUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const workers, excess = maxInflight + spareWorkers, 100
		f, router := starved(t)
		var failed, silenced atomic.Int64
		for n := range workers + maxBacklog + excess {
			f.Resolve(numberedQuery(n), listen.Client{}, func(reply []byte) {
				if reply == nil {
					silenced.Add(1)
				} else {
					failed.Add(1)
				}
			})
		}
		synctest.Wait()
		if running, shed := router.entered.Load(), silenced.Load(); running != workers || shed != excess {
			t.Errorf("%d resolutions run and %d were shed, want %d and %d", running, shed, workers, excess)
		}
		close(router.turn)
		synctest.Wait()
		if got := failed.Load(); got != workers+maxBacklog {
			t.Errorf("%d queries got their reply, want %d", got, workers+maxBacklog)
		}
		if got, want := f.Stats().Dropped, uint64(workers+maxBacklog+excess-maxInflight); got != want {
			t.Errorf("%d count as given up, want %d", got, want)
		}
	})
}

func TestWorkerThatHasJustGoneIdleTakesFromTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, router := starved(t)
		close(router.turn)
		f.Resolve(numberedQuery(0), listen.Client{}, func([]byte) {})
		synctest.Wait()
		late := &job{key: string(wire.Root) + "\x00\x01\x00", class: wire.ClassIN}
		f.jobs.submit(late, maxInflight)
		f.crew.hire(late, 1) // as dispatch does if it has missed the worker by a moment
		synctest.Wait()
		if router.entered.Load() != 2 {
			t.Error("the job waits beside an idle worker")
		}
	})
}

func TestPanicOverOneReplyLeavesNoOtherClientWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, router := starved(t)
		var replies atomic.Int64
		f.Resolve(numberedQuery(0), listen.Client{}, func([]byte) { panic("in respond") })
		f.Resolve(numberedQuery(0), listen.Client{}, func([]byte) { replies.Add(1) })
		close(router.turn)
		synctest.Wait()
		if got := replies.Load(); got != 1 || f.Panics.Load() == 0 {
			t.Errorf("the second client got %d replies, and %d panics were counted", got, f.Panics.Load())
		}
	})
}
