package zonelimit

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A reply that takes this long counts as a failure. One that is merely
	// overdue by its server's round trip has ended in a timeout before.
	slow = time.Second

	// A zone is limited once its failures outweigh its timely replies by maxFailureScore.
	maxFailureScore = 32
	// minLimit is enough to serve a zone's ordinary clients and to see it recover.
	minLimit = 32
	// A zone is limited too when so many queries have met a silence as long as a slow reply.
	minSilent = minLimit / 2
	// A limited zone gets a query this often even if all its tickets are held by lost queries.
	retryEvery = 200 * time.Millisecond
	// A limit ends this long after the last failure, if replies have not lifted it.
	limitedFor = 10 * time.Second

	// maxWaitingOnFailed is how many queries at once go to a zone whose servers have
	// all failed: enough to see them return, and too few to burden them (RFC 9520 §3.2).
	maxWaitingOnFailed = 64

	// A zone without a timely reply for quietAfter may hold shareOfFree times the
	// free slots, and so may one that keeps others waiting for its keys or
	// its servers' addresses. However many do so, some is left for the others.
	quietAfter  = 100 * time.Millisecond
	shareOfFree = 4
	// One that keeps up may hold more, and half of max_inflight at the least.
	timelyShareOfFree = 16
	// However full it is, a zone may hold one in so many of max_inflight.
	leastShare = 128
)

// A zone is what is known of the load on one zone's servers. Moments are those of Limiter.Clock.
type zone struct {
	waiting     atomic.Int64
	silentSince atomic.Int64 // when minSilent were first waiting since the last reply, or 0
	lastTimely  atomic.Int64
	window      atomic.Uint64 // a second, and the queries sent in it

	mu           sync.Mutex // for changes of the next two
	failureScore atomic.Int64
	limit        atomic.Int64 // on waiting; 0 for none
	lastFailure  atomic.Int64
	lastRetry    atomic.Int64

	refused     atomic.Uint64
	lastRefusal atomic.Pointer[Refusal]
}

func (z *zone) isQuiet(now int64) bool { return now-z.lastTimely.Load() > int64(quietAfter) }

// overLimit returns the limit on waiting queries that req would pass, if any.
func (z *zone) overLimit(policy *Policy, req Request, now int64) (Reason, int) {
	waiting, free := int(z.waiting.Load()), max(req.FreeSlots, 0)
	if req.Refresh {
		waiting /= 2
	}
	quiet, share := z.isQuiet(now), max(shareOfFree*free, policy.MaxInflight/leastShare, 1)
	if !quiet && req.Sends {
		share = max(timelyShareOfFree*free, policy.MaxInflight/2, 1)
	}
	if waiting >= share {
		return Share, share
	}
	if waiting < minLimit || !req.Sends || req.Failover {
		return "", 0
	}
	if quiet && req.Failing && waiting >= maxWaitingOnFailed {
		return Failing, maxWaitingOnFailed
	}
	if limit := z.adaptiveLimit(now); policy.Adaptive && limit > 0 && waiting >= limit && !z.retryDue(now) {
		return Slow, limit
	}
	return "", 0
}

func (z *zone) adaptiveLimit(now int64) int {
	if since := z.silentSince.Load(); since != 0 && now-since > int64(slow) {
		return minLimit // the failures are yet to time out
	}
	if now-z.lastFailure.Load() > int64(limitedFor) {
		return 0
	}
	return int(z.limit.Load())
}

func (z *zone) retryDue(now int64) bool {
	last := z.lastRetry.Load()
	return now-last >= int64(retryEvery) && z.lastRetry.CompareAndSwap(last, now)
}

// adapt moves the limit as TCP does its window: timely replies double it with each round trip.
func (z *zone) adapt(now int64, timely bool) {
	if timely && now-z.lastTimely.Load() > int64(quietAfter/10) {
		z.lastTimely.Store(now)
	}
	if timely && z.failureScore.Load() == 0 && z.limit.Load() == 0 {
		return
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	score, limit, waiting := z.failureScore.Load(), z.limit.Load(), z.waiting.Load()
	if now-z.lastFailure.Load() > int64(limitedFor) {
		score, limit = 0, 0
	}
	if timely {
		if score = max(score-2, 0); score == 0 && waiting < limit/2 {
			limit = 0
		} else if limit > 0 {
			limit++
		}
	} else {
		if score = min(score+1, maxFailureScore); limit > 0 {
			limit = max(limit-2, minLimit)
		} else if score == maxFailureScore {
			limit = max(waiting/2, minLimit)
		}
		z.lastFailure.Store(now)
	}
	z.failureScore.Store(score)
	z.limit.Store(limit)
}

// spend counts a query against the rate of this second. One that goes first may
// draw on the next second too, and leaves new names that much less.
func (z *zone) spend(now int64, rate int, first bool) bool {
	second, most := uint64(now/int64(time.Second)), uint64(rate)
	if first {
		most *= 2
	}
	for {
		old := z.window.Load()
		latest := max(second, old>>32) // another core may have read the clock later
		sent := uint64(uint32(old))
		sent -= min(sent, (latest-old>>32)*uint64(rate))
		if sent >= most {
			return false
		}
		if z.window.CompareAndSwap(old, latest<<32|(sent+1)) {
			return true
		}
	}
}
