package resolve

import (
	"context"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Mode says what a task may do to get its steps.
type Mode uint8

// The modes.
const (
	Ordinary  Mode = iota
	Prefetch       // steps near their end are fetched anew, and nothing stale is used
	CacheOnly      // nobody is asked
)

// The limits on one client query.
const (
	maxQueries = 200
	// maxLookups also bounds work that sends nothing, as on a web of cached
	// delegations whose servers all need each other.
	maxLookups = 200
	maxDepth   = 32
)

// A budget is what one client query has spent. A fetch takes a copy from the
// task that starts it, and hands it back at its end.
type budget struct {
	queries, lookups int32
	// localFailures counts the failures that are this query's own and not a name's: a
	// spent budget, a cycle, a busy zone. What fails after one is not shared.
	localFailures int32
	crypto        dnssec.Budget
	sharedWait    time.Duration // on the shared cache
	exhausted     error
	keys          *keyStep // so that no key is fetched twice, even if it can't be cached
}

func (b *budget) exhaust(format string, limit int) {
	if b.localFailures++; b.exhausted == nil {
		b.exhausted = wire.Errorf(wire.EDEOther, format, limit)
	}
}

// spendQuery takes one upstream query from the budget.
func (b *budget) spendQuery() error {
	if b.queries++; b.queries > maxQueries {
		b.exhaust("limit of %d upstream queries reached", maxQueries)
	}
	return b.exhausted
}

// A Task is the work for one client query, or for one fetch. Its methods never
// block, but may return async.ErrPending. Its owner is then woken, calls Resume,
// and makes the same calls in a new pass. It is not safe for concurrent use.
type Task struct {
	Mode             Mode
	CheckingDisabled bool
	// Client is who has asked; the zero value for a prefetch.
	Client netip.Addr
	// SubnetLimit is from the client's own option.
	SubnetLimit wire.SubnetLimit
	// LocalNames is for the router to list what local data has answered in this pass.
	LocalNames []wire.Name
	// Deadline may be brought forward for some look-ups.
	Deadline time.Time

	resolver *Resolver
	epoch    *cache.Epoch
	waker    async.Waker
	trace    *trace.Trace
	now      time.Time // when this pass began
	own      *flight   // nil for a client's task
	fellBack bool      // it, or a fetch that waits for it, has gone from a group to iteration
	scoped   bool
	budget

	waits     []wait
	firstWait [1]wait
	cacheHits []cacheHit
	firstHits [2]cacheHit
	alarm     async.Alarm

	refreshingSince time.Time // when the first refresh of a stale step began
	usesStale       bool      // this pass has used a stale step whose refresh is under way
}

// A cacheHit identifies a cached step that a task has used.
type cacheHit struct {
	question wire.Question
	expires  wire.Time
}

// Begin readies t for a query that has arrived now, in the given epoch. tr may be nil.
func (r *Resolver) Begin(t *Task, epoch *cache.Epoch, now time.Time, waker async.Waker, tr *trace.Trace) {
	t.resolver, t.epoch, t.waker, t.trace = r, epoch, waker, tr
	t.now, t.Deadline, t.waits, t.cacheHits = now, now.Add(Timeout), t.firstWait[:0], t.firstHits[:0]
}

// Resume begins a further pass.
func (t *Task) Resume(now time.Time) {
	t.now, t.usesStale, t.LocalNames = now, false, t.LocalNames[:0]
	for i := range t.waits {
		t.collect(&t.waits[i])
	}
}

// End releases the task's timer. The fetches that it has started go on.
func (t *Task) End() { t.alarm.Stop() }

// Run calls pass with a new task on the caller's goroutine, until it is no longer pending.
func (r *Resolver) Run(ctx context.Context, epoch *cache.Epoch, pass func(*Task) error) error {
	var t Task
	signal := async.NewSignal()
	r.Begin(&t, epoch, time.Now(), signal, trace.From(ctx))
	defer t.End()
	return signal.Await(ctx, func() error {
		t.Resume(time.Now())
		return pass(&t)
	})
}

// Epoch returns the epoch in which the task began.
func (t *Task) Epoch() *cache.Epoch { return t.epoch }

// Now returns the time at which this pass began.
func (t *Task) Now() time.Time { return t.now }

// Second is Now in the resolution of TTLs.
func (t *Task) Second() wire.Time { return wire.Time(t.now.Unix()) }

// OutOfTime reports whether the deadline has passed.
func (t *Task) OutOfTime() bool { return !t.now.Before(t.Deadline) }

// Trace returns where trace steps are recorded, or nil.
func (t *Task) Trace() *trace.Trace { return t.trace }

// Budget returns what is left for DNSSEC.
func (t *Task) Budget() *dnssec.Budget { return &t.crypto }

// Exhausted returns the limit that the task has hit, or nil.
func (t *Task) Exhausted() error { return t.exhausted }
