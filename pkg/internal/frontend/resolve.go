package frontend

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxLoggedQuery bounds the memory that waiting clients hold.
const maxLoggedQuery = 1024

// Resolve answers a query that Answer has left pending.
func (f *Frontend) Resolve(packet []byte, client listen.Client, respond func(reply []byte)) {
	var q wire.Query
	if !q.Parse(packet) {
		respond(nil)
		return
	}
	s := f.settings.Load()
	var buf [wire.MaxKeyLen]byte
	j := &job{key: string(q.AppendKey(buf[:0])), class: q.Class, localOnly: s.localOnly(&q)}
	if !q.Flags.Has(wire.RD) && s.NonRecursive != Resolve {
		j.mode = resolve.CacheOnly
	}
	j.waiters = []waiter{{query: q.Detached(), limit: s.limit(&q, client.Transport), respond: respond, client: client, asked: time.Now()}}
	if f.Recorder.Log.Active() && len(packet) <= maxLoggedQuery {
		j.waiters[0].packet = bytes.Clone(packet)
	}
	f.counters.misses.Add(1)
	f.start(j)
}

// Prefetch renews an answer that is in use and about to expire.
func (f *Frontend) Prefetch(key wire.Key) {
	f.counters.prefetches.Add(1)
	f.start(&job{key: string(key), class: wire.ClassIN, mode: resolve.Prefetch})
}

// Warm packs the answer to key if that takes nothing but the cache.
func (f *Frontend) Warm(ctx context.Context, key wire.Key) bool {
	j := job{key: string(key), class: wire.ClassIN, mode: resolve.CacheOnly, epoch: f.cache.Epoch()}
	answer, err := f.pack(ctx, &j, nil)
	if err == nil && !j.tcpOnly {
		f.cache.RestoreAnswer(j.epoch, key, &answer)
	}
	return err == nil
}

// Lookup resolves key on the caller's goroutine, past the packed answers, so
// that a trace in ctx shows the routes and the links. The status is that of the
// weakest link.
func (f *Frontend) Lookup(ctx context.Context, key wire.Key) (*wire.Message, wire.Status) {
	ctx, cancel := context.WithTimeout(ctx, resolve.Patience)
	defer cancel()
	j := job{key: string(key), class: wire.ClassIN, epoch: f.cache.Epoch()}
	q := wire.Query{Type: key.Type(), Class: j.class}
	answer, status := f.settings.Load().check(&q), wire.Indeterminate
	if q.Type == wire.TypeANY {
		answer = new(answerANY(key.Name(), q.Class, wire.Now(), false))
	} else if answer == nil {
		packed, err := f.pack(ctx, &j, nil)
		if answer, status = &packed, j.status; err != nil {
			answer = new(wire.Failure(wire.ServFail, wire.AsError(err)))
		}
		if errors.Is(err, route.ErrBogus) {
			status = wire.Bogus
		}
	}
	msg, err := answer.Message(key, wire.Now())
	if err != nil {
		return &wire.Message{Rcode: wire.ServFail, Cause: wire.AsError(err)}, status
	}
	return msg, status
}

// Close ends the resolutions under way, and refuses new ones.
func (f *Frontend) Close() {
	f.jobs.close()
	f.closing.Do(func() { close(f.crew.idle) })
}

func (f *Frontend) start(j *job) {
	j.epoch = f.cache.Epoch() // before the settings are read: a change swaps them first
	result, dropped := f.jobs.submit(j, f.settings.Load().MaxInflight)
	if dropped != nil {
		f.counters.dropped.Add(1)
		dropped.cancel()
	}
	switch result {
	case started:
		f.dispatch(j)
	case turnedAway:
		f.counters.dropped.Add(uint64(len(j.waiters)))
		f.replyToAll(j, j.waiters, nil, nil)
	}
}

func (f *Frontend) run(j *job) {
	defer f.jobs.running.Done()
	defer j.cancel()
	answer, err := f.answer(j)
	waiters, cause := f.jobs.finish(j)
	if err != nil && cause != nil {
		err = cause
	}
	f.replyToAll(j, waiters, &answer, err)
}

// answer packs and caches a job's answer.
func (f *Frontend) answer(j *job) (answer wire.Answer, err error) {
	defer f.Panics.Catch(&err)
	answer, err = f.pack(j.ctx, j, func() {
		// Only the first asker waits for a refresh. A new job gives the others the stale answer.
		if others := f.jobs.release(j); others != nil {
			f.start(&job{key: j.key, class: j.class, waiters: others})
		}
	})
	if err == nil && !j.localOnly && !j.tcpOnly {
		f.cache.PutAnswer(j.epoch, wire.Key(j.key), &answer)
	}
	return answer, err
}

func (j *job) request() route.Request {
	key := wire.Key(j.key)
	q := wire.Question{Name: key.Name(), Type: key.Type(), Class: j.class}
	return route.Request{Question: q, Epoch: j.epoch, Mode: j.mode, CheckingDisabled: key.CD(), DNSSECOK: key.DO(), LocalOnly: j.localOnly}
}

// pack routes a job's question and packs the links.
func (f *Frontend) pack(ctx context.Context, j *job, onStaleWait func()) (answer wire.Answer, err error) {
	req := j.request()
	defer func() {
		if cause := recover(); cause != nil {
			err = f.Panics.Note(cause, "question", req.String())
		}
	}()
	s := f.settings.Load()
	req.OnStaleWait = onStaleWait
	chain, err := s.Router.Chain(ctx, req)
	if j.tcpOnly = errors.Is(err, route.ErrTCPOnly); err != nil && !j.tcpOnly {
		return answer, err
	}
	now := wire.Now()
	j.status, j.origin = weakest(chain), originOf(chain)
	answer = wire.Pack(req.Name, chain, wire.PackOptions{Now: now, DO: wire.Key(j.key).DO(), HideTTL: s.HideTTL})
	if s.Prefetch {
		answer.Refresh = refreshAt(chain, &answer, j.mode)
	}
	if cause := answer.Cause(); cause != nil && cause.Code.IsStale() {
		f.counters.stale.Add(1)
	}
	return answer, nil
}

func weakest(chain []wire.Link) wire.Status {
	status := wire.Secure
	for i := range chain {
		if chain[i].Status == wire.Bogus {
			return wire.Bogus
		}
		status = min(status, chain[i].Status)
	}
	return status
}

// refreshAt returns when the first link of the chain is due, or 0 for never.
func refreshAt(chain []wire.Link, answer *wire.Answer, mode resolve.Mode) wire.Time {
	at := answer.Expires
	for i := range chain {
		if due := chain[i].RefreshAt(); due != 0 && chain[i].Status != wire.Bogus {
			at = min(at, due)
		}
	}
	if at == answer.Expires || at <= answer.Born && mode == resolve.Prefetch {
		return 0 // a prefetch that gained nothing must not call for the next
	}
	return at
}
