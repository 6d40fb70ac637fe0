package frontend

import (
	"log/slog"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestHitsUnderLoadAreAllCountedAndAllocateNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, name, now := cache.New(1<<20), wire.MustName("www.example"), wire.Now()
		f := New(store, slog.Default())
		f.Configure(Settings{EDNSSize: 1232})
		step := wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(name, wire.TypeA, 60, []byte{192, 0, 2, 1})}, StoredAt: now, Expires: now + 60}
		store.PutAnswer(store.Epoch(), wire.NewKey(name, wire.TypeA, wire.KeyDO), new(wire.Pack(name, []wire.AnswerStep{step}, wire.PackOptions{Now: now})))
		f.Recorder.AddSource(func(r *telemetry.Snapshot) { r.Kernel.Hits = math.MaxUint32 }) // a load at which hardly any is sampled
		go f.Recorder.Run(t.Context())
		time.Sleep(time.Second)

		const hits = 1000
		packet, space := wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(name, wire.TypeA), 1232), make([]byte, 0, 512)
		if allocs := testing.AllocsPerRun(hits-1, func() { f.Answer(space, packet, wire.Client{}, now) }); allocs > 0 {
			t.Errorf("a hit allocates %v times", allocs)
		}
		if counted := f.Recorder.Live().Counts.Cache; counted != hits || f.Stats().Hits != hits {
			t.Errorf("%d and %d hits were counted, want %d", counted, f.Stats().Hits, hits)
		}
	})
}
