package resolve

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file has the work that blocks, and so gets a goroutine: scripts and the shared cache.

// A Blocking function looks for a step, and may block.
type Blocking func(ctx context.Context) (step wire.AnswerStep, found bool, err error)

type background struct {
	cancel context.CancelFunc
	done   atomic.Bool

	step  wire.AnswerStep
	found bool
	err   error
}

// inBackground returns the result of work once it is there.
func (f *fetch) inBackground(work Blocking) (wire.AnswerStep, bool, error) {
	b := f.background
	if b == nil {
		ctx, cancel := context.WithDeadline(context.Background(), f.Deadline)
		b = &background{cancel: cancel}
		f.background, f.askedAt = b, f.now
		fl, panics := f.flight, f.resolver.Panics
		go func() {
			defer fl.Wake()
			defer b.done.Store(true)
			defer panics.Catch(&b.err)
			b.step, b.found, b.err = work(ctx)
		}()
	}
	if !b.done.Load() {
		return wire.AnswerStep{}, false, async.ErrPending
	}
	return b.step, b.found, b.err
}

// RunScript runs the script that may answer q, once for all who ask meanwhile in
// a view. client, unless it is the zero value, narrows that to one client. The
// step is the script's also if found is false.
func (t *Task) RunScript(q wire.Question, view wire.View, client netip.Addr, script Blocking) (step wire.AnswerStep, found bool, err error) {
	f, err := t.await(&request{Question: q, kind: forScript, view: view, server: netip.AddrPortFrom(client, 0)}, func(f *fetch) {
		f.stage = func(f *fetch) error { return f.runScript(script) }
	})
	if err != nil {
		return step, false, err
	}
	return f.chain[0].AnswerStep, f.answered, nil
}

func (f *fetch) runScript(script Blocking) error {
	if f.background == nil {
		if err := f.admit(zonelimit.Request{Zone: f.Name.ICANNDomain()}); err != nil {
			return err
		}
		f.waitingSince.Store(f.resolver.Inflight.Limits.Clock(f.now))
	}
	step, found, err := f.inBackground(script)
	if f.answered = found; err == nil {
		f.succeed(step)
	}
	return err
}

// A SharedCache is a second level that other nodes fill too; see fleet.Node.
type SharedCache interface {
	Fetch(ctx context.Context, epoch *cache.Epoch, wait time.Duration, name wire.Name, types ...wire.Type) bool
	Share(epoch *cache.Epoch, name wire.Name, typ wire.Type, step *wire.AnswerStep, rank cache.Rank)
}

// maxSharedWait is all that the shared cache may add to one client's query.
const maxSharedWait = 15 * time.Millisecond

func (f *fetch) mayAskFleet() bool {
	// Each node must see the root's keys for itself, to follow their rolls.
	return f.resolver.Shared != nil && f.kind == forClient && !f.up.NoCache && f.Name != wire.Root && f.sharedWait < maxSharedWait
}

// askFleet is the stage that takes the step from another node that has resolved it.
func (f *fetch) askFleet() error {
	shared, epoch, q, wait := f.resolver.Shared, f.epoch, f.Question, maxSharedWait-f.sharedWait
	_, found, err := f.inBackground(func(ctx context.Context) (wire.AnswerStep, bool, error) {
		return wire.AnswerStep{}, shared.Fetch(ctx, epoch, wait, q.Name, q.Type, cache.AnyType), nil
	})
	if err != nil {
		return err
	}
	f.sharedWait, f.stage = f.sharedWait+f.now.Sub(f.askedAt), (*fetch).iterateOrForward
	if !found {
		return nil
	}
	now := f.Second()
	if step, ok := f.cached(cache.Data, f.Question, now); ok && now < step.Expires && (f.Mode != Prefetch || !step.RefreshDue(now)) {
		if f.trace != nil {
			f.trace.Notef(trace.Cache, "%s comes from the shared cache, %s", f.Question, step.Status)
		}
		f.succeed(step)
	}
	return nil
}
