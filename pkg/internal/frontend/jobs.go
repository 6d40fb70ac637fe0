package frontend

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A job is one resolution under way, and the clients that wait for it.
type job struct {
	key       string // a wire.Key
	class     wire.Class
	mode      resolve.Mode
	localOnly bool
	epoch     cache.Epoch
	origin    origin
	status    wire.Status // of the answer, once it is packed
	tcpOnly   bool        // the answer is not for UDP

	// Guarded by the table's lock.
	waiters []waiter
	age     *list.Element // nil once it is done or dropped

	ctx    context.Context
	cancel context.CancelFunc
	cause  error // why it was cancelled; written before cancel is called
}

type waiter struct {
	query   wire.Query
	limit   int
	respond func(reply []byte)

	client listen.Client
	asked  time.Time
	packet []byte // only while a log may want it
}

// shared reports whether the job's answer is the one that any client with its key wants.
func (j *job) shared() bool { return j.mode != resolve.CacheOnly && !j.localOnly }

// Bounds on the memory that the clients of slow names hold.
const (
	maxWaiters       = 1 << 16 // past this, the table counts as full
	maxWaitersPerJob = 1 << 12
)

type jobTable struct {
	mu      sync.Mutex
	open    map[string]*job // those that more clients may join
	byAge   list.List
	waiters int
	closed  bool
	running sync.WaitGroup
}

// An admission is what became of a job that was submitted.
type admission uint8

const (
	started admission = iota
	joined
	turnedAway
)

// submit adds j to the table, or its waiters to a job for the same answer. If
// the table is full, a client's job takes the place of the oldest, which is returned.
func (t *jobTable) submit(j *job, limit int) (result admission, dropped *job) {
	t.mu.Lock()
	defer t.mu.Unlock()
	isFull := t.byAge.Len() >= limit || t.waiters >= maxWaiters
	if t.closed || isFull && len(j.waiters) == 0 {
		return turnedAway, nil
	}
	// A prefetch uses nothing stale, so a client is better off with a job of its own.
	if other := t.open[j.key]; other != nil && j.shared() && other.epoch == j.epoch && (other.mode == j.mode || len(j.waiters) == 0) {
		if len(other.waiters) >= maxWaitersPerJob || t.waiters >= maxWaiters {
			return turnedAway, nil
		}
		t.waiters += len(j.waiters)
		other.waiters = append(other.waiters, j.waiters...)
		return joined, nil
	}
	if isFull {
		dropped = t.byAge.Front().Value.(*job)
		t.retire(dropped)
		dropped.cause = wire.Errorf(wire.EDEOther, "limit of %d resolutions under way (max_inflight) reached", limit)
	}
	t.waiters += len(j.waiters)
	if j.age = t.byAge.PushBack(j); j.shared() {
		t.open[j.key] = j
	}
	j.ctx, j.cancel = context.WithTimeout(context.Background(), resolve.Patience)
	t.running.Add(1)
	return started, dropped
}

func (t *jobTable) retire(j *job) {
	if t.open[j.key] == j {
		delete(t.open, j.key)
	}
	if j.age != nil {
		t.byAge.Remove(j.age)
		j.age, t.waiters = nil, t.waiters-len(j.waiters)
	}
}

// finish takes j out of the table, and returns those who wait for it and why it
// was cancelled, if it was.
func (t *jobTable) finish(j *job) ([]waiter, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.retire(j)
	return j.waiters, j.cause
}

// release closes j to newcomers, and takes from it all waiters but the first.
func (t *jobTable) release(j *job) (others []waiter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open[j.key] == j {
		delete(t.open, j.key)
	}
	if len(j.waiters) > 1 && j.age != nil {
		j.waiters, others = j.waiters[:1:1], j.waiters[1:]
		t.waiters -= len(others)
	}
	return others
}

func (t *jobTable) len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byAge.Len()
}

// close cancels all jobs and waits for them.
func (t *jobTable) close() {
	t.mu.Lock()
	t.closed = true
	for e := t.byAge.Front(); e != nil; e = e.Next() {
		e.Value.(*job).cancel()
	}
	t.mu.Unlock()
	t.running.Wait()
}
