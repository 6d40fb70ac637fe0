package resolve

import (
	"context"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A SharedCache is a second level that other nodes fill too; see fleet.Node.
type SharedCache interface {
	Fetch(ctx context.Context, epoch cache.Epoch, wait time.Duration, name wire.Name, types ...wire.Type) bool
	Share(epoch cache.Epoch, name wire.Name, typ wire.Type, link *wire.Link, rank cache.Rank)
}

// maxSharedWait is all that the shared cache may add to one client's query.
const maxSharedWait = 15 * time.Millisecond

// fromFleet returns the link if another node has resolved it.
func (f *fetch) fromFleet(ctx context.Context) (wire.Link, bool) {
	shared := f.resolver.Shared
	// Each node must see the root's keys for itself, to follow their rolls.
	if shared == nil || f.purpose != forClient || f.up.NoCache || f.Name == wire.Root || f.sharedWait >= maxSharedWait {
		return wire.Link{}, false
	}
	start := time.Now()
	found := shared.Fetch(ctx, f.epoch, maxSharedWait-f.sharedWait, f.Name, f.Type, cache.AnyType)
	if f.sharedWait += time.Since(start); !found {
		return wire.Link{}, false
	}
	now := wire.Now()
	link, ok := f.cached(cache.Data, f.Question, now)
	if !ok || now >= link.Expires || f.Mode == Prefetch && link.RefreshDue(now) {
		return wire.Link{}, false
	}
	if t := trace.From(ctx); t != nil {
		t.Notef(trace.Cache, "%s comes from the shared cache, %s", f.Question, link.Status)
	}
	return link, true
}
