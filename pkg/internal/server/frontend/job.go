package frontend

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A job is one client's query that has missed the packed answers, or a prefetch.
// It runs each time that something which its task waits for is done.
type job struct {
	front    *Frontend
	settings *Settings
	router   *route.Router // of the client's view
	request  route.Request
	task     resolve.Task
	asked    time.Time

	started bool

	respond func(reply []byte) // nil for a prefetch, and once it has been called
	client  wire.Client
	query   wire.Query
	packet  []byte    // only while a log may want it
	buf     [128]byte // for the question of query
}

var jobs = sync.Pool{New: func() any { return new(job) }}

// A jobWaker may be woken long after its job has ended, and been reused.
type jobWaker struct {
	serial async.Serial
	job    *job
}

// Wake implements async.Waker.
func (w *jobWaker) Wake() {
	w.serial.Run(func() {
		if j := w.job; j != nil && j.run() {
			w.job, *j = nil, job{}
			jobs.Put(j)
		}
	})
}

func (j *job) run() (done bool) {
	if j.started {
		j.task.Resume(time.Now())
	}
	j.started = true
	space := workspaces.Get().(*workspace)
	answer, err := j.front.pack(j.settings, j.router, &j.task, j.request, space)
	if done = !async.Pending(err); done {
		j.finish(answer, err, space)
	}
	workspaces.Put(space)
	return done
}

// finish caches the answer and sends it, or what stands for err.
func (j *job) finish(answer *wire.Answer, err error, space *workspace) {
	f := j.front
	defer f.jobs.Add(-1)
	defer j.failOnPanic()
	j.task.End()
	if err == nil && !j.request.LocalOnly {
		space.key = wire.AppendKey(space.key[:0], j.request.Name, j.request.Type, wire.KeyBits(j.request.DNSSECOK, j.task.CheckingDisabled))
		space.key = space.key.In(j.settings.Views.OwnerOf(j.router, j.request.Question, space.chain))
		f.cache.PutAnswer(j.task.Epoch(), space.key, answer, j.task.LocalNames...)
	}
	limit, from := j.settings.limit(&j.query, j.client.Transport), origin{source: querylog.Local}
	if answer != nil {
		if from = originOf(space.chain); err != nil && j.client.Transport == wire.UDP {
			limit = 0 // route.ErrTCPOnly: nothing fits, which sets TC
		}
	} else if answer = j.failure(err); answer != nil && answer.Rcode == wire.ServFail && j.task.Mode != resolve.CacheOnly && !j.request.LocalOnly {
		from.source = querylog.Upstream // other servers could be asked, so it is taken for their fault
	}
	switch {
	case j.respond == nil:
	case answer == nil:
		f.Recorder.Dropped()
		j.send(nil)
	default:
		space.reply = answer.AppendReply(space.reply[:0], &j.query, j.task.Second(), limit, j.settings.EDNSSize)
		space.event = querylog.Event{
			Client: j.client, Query: j.packet, Reply: space.reply,
			Source: from.source, Route: answer.Route, Server: from.server, Elapsed: time.Since(j.asked),
		}
		f.Recorder.Answered(&space.event)
		j.send(space.reply)
	}
}

func (j *job) send(reply []byte) {
	respond := j.respond
	j.respond = nil
	respond(reply)
}

// failOnPanic is deferred, as a connection would wait for its reply for ever. It
// leaves out the Recorder, which may be what has failed.
func (j *job) failOnPanic() {
	if cause := recover(); cause != nil {
		defer j.front.Panics.Catch(nil)
		failure := wire.Failure(wire.ServFail, wire.AsError(j.front.Panics.Report(cause, "question", j.request.String())))
		if j.respond != nil {
			j.send(failure.AppendReply(nil, &j.query, 0, wire.MinUDPSize, j.settings.EDNSSize))
		}
	}
}

// failure returns the reply for a job that has no answer; nil stands for silence.
func (j *job) failure(err error) *wire.Answer {
	switch f := j.front; {
	case errors.Is(err, route.ErrDrop):
		return nil
	case errors.Is(err, resolve.ErrNotCached):
		return new(wire.Failure(wire.Refused, wire.AsError(err)))
	case !errors.Is(err, route.ErrNotLocal):
		if f.counters.failures.Add(1); errors.Is(err, zonelimit.ErrBusy) {
			f.counters.dropped.Add(1)
		}
		if f.log.Enabled(context.Background(), slog.LevelDebug) {
			f.log.Debug("resolution failed", "question", j.request.String(), "cause", err.Error())
		}
		return new(wire.Failure(wire.ServFail, wire.AsError(err)))
	case j.request.Class != wire.ClassIN:
		return badClass
	case j.settings.NonRecursive == Drop:
		return nil
	default:
		return notRecursive
	}
}
