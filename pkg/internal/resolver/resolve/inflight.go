package resolve

import (
	"errors"
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	inflightShards = 64

	// Bounds on the memory that the clients of slow names hold.
	maxFollowers          = 1 << 16
	maxFollowersPerFlight = 1 << 12
	leastFollowers        = 4 // that any flight may have, whatever the others hold

	// At max_inflight, a new resolution takes the place of one whose server has
	// been silent for this long. The others are getting on, and go on.
	stalledAfter = 400 * time.Millisecond
	// So many flights that wait for a server are compared, among at most so many in all.
	shedSample, shedSearch = 16, 128
)

var (
	errShed             = fmt.Errorf("%w: limit of resolutions under way (max_inflight) reached, and this one's server was silent", zonelimit.ErrBusy)
	errClosed           = fmt.Errorf("%w: the resolver is shutting down", zonelimit.ErrBusy)
	errTooManyFollowers = fmt.Errorf("%w: too many clients are waiting for an answer", zonelimit.ErrBusy)
)

// Inflight is the one table of work under way: whoever wants what a flight is
// getting waits for that. It outlives reloads, and is safe for concurrent use.
type Inflight struct {
	// Limits must be configured before the first flight.
	Limits *zonelimit.Limiter

	seed   maphash.Seed
	shards [inflightShards]inflightShard
	closed atomic.Bool

	resolutions atomic.Int64 // the flights that no other flight has started
	followers   atomic.Int64
}

type inflightShard struct {
	mu     sync.Mutex
	byHash map[uint64]*flight // each begins a list
	_      [48]byte           // a cache line for each
}

// A tableSlot is a flight's part of the table. The shard's lock guards it.
type tableSlot struct {
	hash      uint64
	epoch     *cache.Epoch
	next      *flight
	followers []async.Waker
}

// NewInflight returns an empty table.
func NewInflight() *Inflight {
	in := &Inflight{Limits: zonelimit.New(), seed: maphash.MakeSeed()}
	for i := range in.shards {
		in.shards[i].byHash = map[uint64]*flight{}
	}
	return in
}

// Len counts the resolutions under way.
func (in *Inflight) Len() int { return int(in.resolutions.Load()) }

func (in *Inflight) freeSlots() int { return in.Limits.Policy().MaxInflight - in.Len() }

func (in *Inflight) shardOf(want *request) (*inflightShard, uint64) {
	hash := maphash.String(in.seed, string(want.Name)) + uint64(want.Type)
	return &in.shards[hash%inflightShards], hash
}

func (s *inflightShard) find(hash uint64, want *request, epoch *cache.Epoch) *flight {
	f := s.byHash[hash]
	for f != nil && (f.request != *want || !sharesResult(want, f.epoch, epoch)) {
		f = f.next
	}
	return f
}

// sharesResult is false if a change between two epochs may bear on a request.
func sharesResult(want *request, a, b *cache.Epoch) bool {
	return a == b || want.kind != forScript && a.SameSteps(b)
}

// join returns the flight of a request. If there is none, create makes it and
// leads is true. If there is one and follow is set, it is to wake t too.
func (in *Inflight) join(t *Task, want *request, follow bool, create func() *flight) (f *flight, leads bool, err error) {
	s, hash := in.shardOf(want)
	hasSlot := t.own != nil && follow || in.freeSlots() > 0
	for mayShed := true; ; mayShed = false {
		s.mu.Lock()
		if f = s.find(hash, want, t.epoch); f != nil || hasSlot {
			break
		}
		s.mu.Unlock()
		if hasSlot = mayShed && in.shedStalled(t.now); !hasSlot {
			return nil, false, fmt.Errorf("%w: limit of %d resolutions under way (max_inflight) reached", zonelimit.ErrBusy, in.Limits.Policy().MaxInflight)
		}
	}
	defer s.mu.Unlock()
	switch {
	case in.closed.Load():
		return nil, false, errClosed
	case f != nil && follow:
		return f, false, in.follow(t, f)
	case f != nil:
		return f, false, nil
	}
	f = create()
	f.tableSlot, s.byHash[hash] = tableSlot{hash: hash, epoch: t.epoch, next: s.byHash[hash]}, f
	if f.depth == 0 {
		in.resolutions.Add(1)
	}
	return f, true, nil
}

// follow fails if f waits, through however many others, for t.
func (in *Inflight) follow(t *Task, f *flight) error {
	if n := len(f.followers); t.own == nil && (n >= maxFollowersPerFlight || n >= leastFollowers && in.followers.Load() >= maxFollowers) {
		return errTooManyFollowers
	}
	if t.own != nil {
		// Of two that close a loop at once, at least the later sees the other's pointer.
		t.own.waitingOn.Store(f)
		const maxHops = 1024 // others may be in a loop for a moment
		for next, hops := f, 0; next != nil && hops < maxHops; next, hops = next.waitingOn.Load(), hops+1 {
			if next == t.own {
				t.own.waitingOn.Store(nil)
				return wire.Errorf(wire.EDENoReachableAuthority, "loop of name servers: %s is needed to resolve itself", f.Question)
			}
		}
	}
	in.followers.Add(1)
	f.followers = append(f.followers, t.waker)
	return nil
}

// finish marks f as done, and wakes all who wait for it.
func (in *Inflight) finish(f *flight) {
	s := &in.shards[f.hash%inflightShards]
	s.mu.Lock()
	switch first := s.byHash[f.hash]; {
	case first != f:
		for first.next != f {
			first = first.next
		}
		first.next = f.next
	case f.next != nil:
		s.byHash[f.hash] = f.next
	default:
		delete(s.byHash, f.hash)
	}
	followers := f.followers
	f.next, f.followers = nil, nil
	f.done.Store(true)
	s.mu.Unlock()

	if f.depth == 0 {
		in.resolutions.Add(-1)
	}
	if f.leader != nil {
		f.leader.Wake()
	}
	for _, follower := range followers {
		in.followers.Add(-1)
		follower.Wake()
	}
}

// each yields the flights, from a random one on, under a lock.
func (in *Inflight) each(yield func(*flight) bool) {
	for i, first := 0, rand.IntN(inflightShards); i < inflightShards; i++ {
		if !in.shards[(first+i)%inflightShards].each(yield) {
			return
		}
	}
}

func (s *inflightShard) each(yield func(*flight) bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.byHash {
		for ; f != nil; f = f.next {
			if !yield(f) {
				return false
			}
		}
	}
	return true
}

// shedStalled ends the flight that has waited longest among a few, if that is
// long enough. Those that wait for it end too.
func (in *Inflight) shedStalled(now time.Time) bool {
	var victim *flight
	earliest, compared, visited := in.Limits.Clock(now.Add(-stalledAfter)), 0, 0
	for f := range in.each {
		if since := f.waitingSince.Load(); since != 0 {
			if compared++; since <= earliest {
				victim, earliest = f, since
			}
		}
		if visited++; compared == shedSample || visited == shedSearch {
			break
		}
	}
	if victim != nil {
		victim.abort(errShed)
	}
	return victim != nil
}

// Close ends all flights, and refuses new ones.
func (in *Inflight) Close() {
	in.closed.Store(true)
	var all []*flight
	for f := range in.each {
		all = append(all, f)
	}
	for _, f := range all {
		f.abort(errClosed)
	}
}

func isAbort(err error) bool {
	return err != nil && (errors.Is(err, errShed) || errors.Is(err, errClosed))
}
