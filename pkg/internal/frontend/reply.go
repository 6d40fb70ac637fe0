package frontend

import (
	"context"
	"errors"
	"log/slog"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// replyToAll sends reply, or what stands for err. With neither, the waiters get silence.
func (f *Frontend) replyToAll(j *job, waiters []waiter, reply *wire.Answer, err error) {
	s, served := f.settings.Load(), 0
	defer func() {
		if cause := recover(); cause != nil { // else a connection would wait for its reply for ever
			failure := wire.Failure(wire.ServFail, wire.AsError(f.Panics.Note(cause, "question", j.request().String())))
			for _, w := range waiters[served:] {
				f.failAfterPanic(&w, &failure)
			}
		}
	}()
	if err != nil {
		reply = f.failure(j, s, err)
		j.origin = originOfFailure(j, reply)
	}
	var buf []byte
	for now := wire.Now(); served < len(waiters); served++ {
		if w := &waiters[served]; reply == nil {
			f.reply(w, nil, wire.RouteNone, origin{})
		} else {
			if j.tcpOnly && w.limit < wire.MaxMessageLen {
				w.limit = 0 // nothing fits, which sets TC
			}
			buf = reply.AppendReply(buf[:0], &w.query, now, w.limit, s.EDNSSize)
			f.reply(w, buf, reply.Route, j.origin)
		}
	}
}

// failAfterPanic leaves out the Recorder, which may be what has failed.
func (f *Frontend) failAfterPanic(w *waiter, failure *wire.Answer) {
	defer f.Panics.Catch(nil)
	w.respond(failure.AppendReply(nil, &w.query, 0, wire.MinUDPSize, f.settings.Load().EDNSSize))
}

// failure returns the reply for a job that has no answer; nil stands for silence.
func (f *Frontend) failure(j *job, s *Settings, err error) *wire.Answer {
	switch {
	case errors.Is(err, route.ErrDrop):
		return nil
	case errors.Is(err, resolve.ErrNotCached):
		return new(wire.Failure(wire.Refused, wire.AsError(err)))
	case !errors.Is(err, route.ErrNotLocal):
		f.counters.failures.Add(1)
		if f.log.Enabled(context.Background(), slog.LevelDebug) {
			f.log.Debug("resolution failed", "question", j.request().String(), "cause", err.Error())
		}
		return new(wire.Failure(wire.ServFail, wire.AsError(err)))
	case j.class != wire.ClassIN:
		return badClass
	case s.NonRecursive == Drop:
		return nil
	default:
		return notRecursive
	}
}
