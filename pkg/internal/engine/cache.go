package engine

import (
	"context"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Lookup resolves a question as for a client that sets DO, and returns the
// answer as that client would get it. A failure is a SERVFAIL with its Cause.
func (e *Engine) Lookup(ctx context.Context, name wire.Name, typ wire.Type, checkingDisabled bool) (*wire.Message, wire.Status) {
	return e.Front.Lookup(ctx, wire.NewKey(name, typ, wire.KeyBits(true, checkingDisabled)), netip.Addr{})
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

func (e *Engine) flushAndForget(scope cache.Scope) (removed int, err error) {
	change := cache.Flush(scope)
	change.Answers = e.Routes.Current().WithSearch(change.Steps)
	gone := e.apply(change)
	return gone.Steps + gone.Answers, e.Disk.Forget(scope)
}

// apply carries a change to all caches in memory.
func (e *Engine) apply(change cache.Change) cache.Removed {
	return e.Cache.Apply(change, func() { e.Routes.NSECCache.Forget(change.HasProofs) })
}

func (e *Engine) warnOfDisk(err error) {
	if err != nil {
		e.log.Warn("the flush did not reach the cache on disk", "cause", err)
	}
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
	e.expireNTAs()
	_, err := e.flushAndForget(cache.Everything)
	e.warnOfDisk(err)
	e.log.Warn("the clock has stepped, so the caches were flushed", "by", step.Round(time.Second))
}
