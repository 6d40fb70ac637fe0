package frontend

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxLoggedQuery bounds the memory that waiting clients hold.
const maxLoggedQuery = 1024

// Resolve answers a query that Answer has left pending. It goes as far as it can
// without waiting: most often, until a query has gone upstream.
func (f *Frontend) Resolve(packet []byte, client wire.Client, respond func(reply []byte)) {
	var q wire.Query
	if !q.Parse(packet) {
		respond(nil)
		return
	}
	var buf [wire.MaxKeyLen]byte
	j, waker := f.newJob(q.AppendKey(buf[:0]))
	j.respond, j.client, j.query = respond, client, q
	j.query.Detach(j.buf[:])
	if f.Recorder.Log.Active() && len(packet) <= maxLoggedQuery {
		j.packet = bytes.Clone(packet)
	}
	j.request.Class, j.request.LocalOnly = q.Class, j.settings.localOnly(&q)
	if !q.Flags.Has(wire.RD) && j.settings.NonRecursive != Resolve {
		j.task.Mode = resolve.CacheOnly
	}
	f.counters.misses.Add(1)
	waker.Wake()
}

// Prefetch renews an answer that is in use and about to expire.
func (f *Frontend) Prefetch(key wire.Key) {
	j, waker := f.newJob(key)
	j.task.Mode = resolve.Prefetch
	f.counters.prefetches.Add(1)
	waker.Wake()
}

func (f *Frontend) newJob(key wire.Key) (*job, *jobWaker) {
	j := jobs.Get().(*job)
	waker := &jobWaker{job: j}
	f.jobs.Add(1)
	epoch := f.cache.Epoch() // before the settings are read: a change swaps them first
	j.front, j.settings, j.request, j.asked = f, f.settings.Load(), requestFor(key), time.Now()
	j.settings.Router.Resolver.Begin(&j.task, epoch, j.asked, waker, nil)
	j.task.CheckingDisabled = key.CD()
	return j, waker
}

func requestFor(key wire.Key) route.Request {
	return route.Request{Question: wire.NewQuestion(key.Name(), key.Type()), DNSSECOK: key.DO()}
}

// packNow is pack for a goroutine that can wait.
func (f *Frontend) packNow(ctx context.Context, key wire.Key, mode resolve.Mode, space *workspace) (answer *wire.Answer, err error) {
	epoch := f.cache.Epoch()
	s := f.settings.Load()
	err = s.Router.Resolver.Run(ctx, epoch, func(task *resolve.Task) error {
		task.Mode, task.CheckingDisabled = mode, key.CD()
		answer, err = f.pack(s, task, requestFor(key), space)
		space.localNames = task.LocalNames
		return err
	})
	return answer, err
}

// Warm packs the answer to key if that takes nothing but the cache.
func (f *Frontend) Warm(ctx context.Context, key wire.Key) bool {
	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	epoch := f.cache.Epoch()
	answer, err := f.packNow(ctx, key, resolve.CacheOnly, space)
	if err == nil {
		f.cache.RestoreAnswer(epoch, key, answer, space.localNames...)
	}
	return answer != nil
}

// Lookup resolves key on the caller's goroutine, past the packed answers, so
// that a trace in ctx shows the routes and the steps. The status is that of the
// weakest step.
func (f *Frontend) Lookup(ctx context.Context, key wire.Key) (*wire.Message, wire.Status) {
	q := wire.Query{Type: key.Type(), Class: wire.ClassIN}
	answer, status := f.settings.Load().check(&q), wire.Indeterminate
	if q.Type == wire.TypeANY {
		answer = new(answerANY(key.Name(), q.Class, wire.Now(), false))
	} else if answer == nil {
		var space workspace
		var err error
		if answer, err = f.packNow(ctx, key, resolve.Ordinary, &space); answer != nil {
			status = weakest(space.chain)
		} else if answer = new(wire.Failure(wire.ServFail, wire.AsError(err))); errors.Is(err, route.ErrBogus) {
			status = wire.Bogus
		}
	}
	msg, err := answer.Message(key, wire.Now())
	if err != nil {
		return &wire.Message{Rcode: wire.ServFail, Cause: wire.AsError(err)}, status
	}
	return msg, status
}

// Close ends the resolutions under way, and fails new ones.
func (f *Frontend) Close() {
	f.Inflight.Close()
	for f.jobs.Load() > 0 { // those that other goroutines are just now working on
		time.Sleep(time.Millisecond)
	}
}
