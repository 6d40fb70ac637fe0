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

func TestDisplacedJobsDoNotPileUpGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, queries = 10, 1000
		f, router := New(cache.New(1<<20), slog.Default()), &starvedRouter{turn: make(chan struct{})}
		f.Configure(Settings{Router: router, EDNSSize: 1232, MaxInflight: limit})
		defer f.Close()
		var replies atomic.Int64
		for n := range queries {
			packet := wire.AppendQuery(nil, 1, wire.RD, wire.Ask(wire.MustName(fmt.Sprint("n", n)), wire.TypeA), 1232)
			f.Resolve(packet, listen.Client{}, func([]byte) { replies.Add(1) })
		}
		synctest.Wait()
		if got := router.entered.Load(); got != limit+spareWorkers {
			t.Errorf("%d resolutions run, want %d", got, limit+spareWorkers)
		}
		close(router.turn)
		synctest.Wait()
		if got := replies.Load(); got != queries {
			t.Errorf("%d queries got their reply, want %d", got, queries)
		}
	})
}
