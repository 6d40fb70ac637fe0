package engine

import (
	"context"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Lookup resolves a question as for a client that sets DO, and returns the
// answer as that client would get it. A failure is a SERVFAIL with its Cause.
func (e *Engine) Lookup(ctx context.Context, name wire.Name, typ wire.Type, checkingDisabled bool) (*wire.Message, wire.Status) {
	return e.Front.Lookup(ctx, wire.NewKey(name, typ, wire.KeyBits(true, checkingDisabled)))
}

// Flush forgets the names in scope in the kernel, in memory and on disk, and
// counts the entries that went. The other nodes of a fleet do the same.
func (e *Engine) Flush(scope cache.Scope) (removed int, err error) {
	if node := e.Routes.Current().Fleet; node != nil {
		return node.Flush(e.ctx, scope)
	}
	return e.flushHere(scope)
}

func (e *Engine) flushHere(scope cache.Scope) (removed int, err error) {
	e.changing.Lock()
	defer e.changing.Unlock()
	return e.flushAndForget(scope)
}

// flush is Flush for a caller that holds the lock and has nobody to tell.
func (e *Engine) flush(scope cache.Scope) {
	if _, err := e.flushAndForget(scope); err != nil {
		e.log.Warn("the flush did not reach the cache on disk", "cause", err)
	}
}

func (e *Engine) flushAndForget(scope cache.Scope) (removed int, err error) {
	removed = e.Cache.Flush(scope, func() {
		// The NSEC records of any zone above may deny a name in scope.
		e.Routes.NSECCache.Forget(func(zone wire.Name) bool { return scope.Has(zone) || scope.Name.Within(zone) })
	})
	if len(e.Routes.Current().SearchList()) > 0 {
		// A short name's answer rests on denials that its chain does not show.
		removed += e.Cache.FlushAnswers(cache.Everything)
	}
	return removed, e.Disk.Forget(scope)
}

// Resize bounds the cache anew, until a config with another size is loaded.
func (e *Engine) Resize(size int64) {
	e.changing.Lock()
	defer e.changing.Unlock()
	e.resize(size)
}

func (e *Engine) resize(size int64) {
	const nsecShare = 20
	e.cacheSize.Store(size)
	e.Routes.NSECCache.Resize(int(size / nsecShare))
	e.Cache.Resize(int(size - size/nsecShare))
}

// CacheSize returns the bound in force, in bytes.
func (e *Engine) CacheSize() int64 { return e.cacheSize.Load() }

// maxClockDrift is the largest jump of the wall clock that caches survive.
const maxClockDrift = 5 * time.Second

// clockStepped flushes all caches after a step of the wall clock: every expiry was
// reckoned by it, and every signature's dates were judged by it.
func (e *Engine) clockStepped(step time.Duration) {
	if step.Abs() <= maxClockDrift {
		return
	}
	e.changing.Lock()
	defer e.changing.Unlock()
	e.flush(cache.Everything)
	e.log.Warn("the clock has stepped, so the caches were flushed", "by", step.Round(time.Second))
}
