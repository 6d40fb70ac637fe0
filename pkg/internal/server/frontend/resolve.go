package frontend

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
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
	j, waker := f.newJob(q.AppendKey(buf[:0]), &client)
	j.task.Client, j.task.SubnetLimit = client.Addr.Addr(), q.Subnet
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
	j, waker := f.newJob(key, nil)
	j.task.Mode = resolve.Prefetch
	f.counters.prefetches.Add(1)
	waker.Wake()
}

// newJob takes the view from the client or, without one, from the key.
func (f *Frontend) newJob(key wire.Key, client *wire.Client) (*job, *jobWaker) {
	j := jobs.Get().(*job)
	waker := &jobWaker{job: j}
	f.jobs.Add(1)
	epoch := f.cache.Epoch() // before the settings are read: a change swaps them first
	j.front, j.settings, j.request, j.asked = f, f.settings.Load(), requestFor(key), time.Now()
	if j.router = j.settings.Views.Numbered(key.View()); client != nil {
		j.router = j.settings.Views.Of(*client)
	}
	j.router.Resolver.Begin(&j.task, epoch, j.asked, waker, nil)
	j.task.CheckingDisabled = key.CD()
	return j, waker
}

func requestFor(key wire.Key) route.Request {
	return route.Request{Question: wire.NewQuestion(key.Name(), key.Type()), DNSSECOK: key.DO()}
}

// Warm packs the answer to key if that takes nothing but the cache.
func (f *Frontend) Warm(ctx context.Context, key wire.Key) (packed bool) {
	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	epoch := f.cache.Epoch()
	s, req := f.settings.Load(), requestFor(key)
	router := s.Views.Numbered(key.View())
	_ = router.Resolver.Run(ctx, epoch, func(task *resolve.Task) error {
		task.Mode, task.CheckingDisabled = resolve.CacheOnly, key.CD()
		answer, err := f.pack(s, router, task, req, space)
		if packed = answer != nil; err == nil {
			f.cache.RestoreAnswer(epoch, slices.Clone(key).In(s.Views.OwnerOf(router, req.Question, space.chain)), answer, task.LocalNames...)
		}
		return err
	})
	return packed
}

// Lookup resolves key in its view, as for a client that may be the zero value. It runs on
// the caller's goroutine, past the packed answers, so that a trace in ctx shows
// the routes and the steps. The status is that of the weakest step.
func (f *Frontend) Lookup(ctx context.Context, key wire.Key, client netip.Addr) (*wire.Message, wire.Status) {
	q, epoch := wire.Query{Type: key.Type(), Class: wire.ClassIN}, f.cache.Epoch()
	s := f.settings.Load()
	answer, status, router := s.check(&q), wire.Indeterminate, s.Views.Numbered(key.View())
	if t := trace.From(ctx); t != nil && s.Views.Several() {
		t.Notef(trace.Route, "view %s", router.ViewName)
	}
	if q.Type == wire.TypeANY {
		answer = new(answerANY(key.Name(), q.Class, wire.Now(), false))
	} else if answer == nil {
		var space workspace
		err := router.Resolver.Run(ctx, epoch, func(task *resolve.Task) (err error) {
			task.CheckingDisabled, task.Client = key.CD(), client
			answer, err = f.pack(s, router, task, requestFor(key), &space)
			return err
		})
		if answer != nil {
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
