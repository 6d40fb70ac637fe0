package admit

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	overflowBuckets = 1024
	maxListed       = 100
	// longestRefill keeps sums of times far from overflow, whatever the rate and burst.
	longestRefill = 50 * 365 * 24 * time.Hour
)

// params is the part of a Limit that gives buckets their meaning.
type params struct {
	cost, depth  time.Duration // the time to earn one token, and a whole burst
	maxBuckets   int
	cleanupEvery time.Duration
	dropWhenFull bool
	bits4, bits6 int
	slip         uint64
}

func paramsOf(limit Limit) params {
	burst := int64(max(limit.Burst, 1))
	cost := int64(max(1, min(float64(time.Second)/limit.QueriesPerSecond, float64(longestRefill)/float64(burst))))
	return params{
		cost: time.Duration(cost), depth: time.Duration(cost * burst),
		maxBuckets: limit.MaxBuckets, cleanupEvery: limit.CleanupInterval, dropWhenFull: limit.DropWhenFull,
		bits4: limit.IPv4Prefix, bits6: limit.IPv6Prefix,
		slip: uint64(max(limit.Slip, 0)),
	}
}

// A limiter holds the buckets of all clients.
type limiter struct {
	params
	start time.Time
	seed  maphash.Seed
	table atomic.Pointer[table]

	cleanupAt atomic.Int64
	writer    sync.Mutex // held to add to the table or to replace it

	overflow       [overflowBuckets]bucket
	untrackedDrops atomic.Uint64
}

func newLimiter(p params) *limiter {
	// A caller's clock may have been read before this call, and must not give a
	// negative time: the zero of a bucket would then be a debt.
	l := &limiter{params: p, start: time.Now().Add(-time.Hour), seed: maphash.MakeSeed()}
	l.table.Store(newTable(0))
	return l
}

func (l *limiter) admit(addr netip.Addr, at time.Time) Verdict {
	now, client := at.Sub(l.start), l.clientOf(addr)
	// The tag stands for the client: without the seed, nobody can find two that are equal.
	tag := maphash.Comparable(l.seed, client.Addr().As16()) | 1<<63
	s, found := l.table.Load().find(tag)
	if !found {
		if s = l.track(tag, now); s == nil {
			return l.admitUntracked(tag, now)
		}
	}
	if s.take(now, l.cost, l.depth) {
		return Pass
	}
	return l.refuse(s.countRefusal(client, now))
}

func (l *limiter) clientOf(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, l.bits4).Masked()
	}
	return netip.PrefixFrom(addr, l.bits6).Masked()
}

func (l *limiter) admitUntracked(tag uint64, now sinceStart) Verdict {
	if l.dropWhenFull {
		return Drop
	}
	if l.overflow[tag%overflowBuckets].take(now, l.cost, l.depth) {
		return Pass
	}
	return l.refuse(l.untrackedDrops.Add(1))
}

// refuse gives the verdict on the nth limited query.
func (l *limiter) refuse(nth uint64) Verdict {
	if l.slip != 0 && nth%l.slip == 0 {
		return Slip
	}
	return Drop
}

// track gives a new client a slot, or nil if there is no room. Only new clients
// need room, so this is also where full buckets are forgotten.
func (l *limiter) track(tag uint64, now sinceStart) *slot {
	if l.table.Load().len() >= l.maxBuckets && !l.cleanupDue(now) {
		return nil // a flood of forged sources does not queue for the lock
	}
	l.writer.Lock()
	defer l.writer.Unlock()
	t := l.table.Load()
	if s, found := t.find(tag); found {
		return s
	}
	if l.cleanupDue(now) {
		l.cleanupAt.Store(int64(now + l.cleanupEvery))
		t = l.cleaned(t, now)
		l.table.Store(t)
	}
	if t.len() >= l.maxBuckets {
		return nil
	}
	if t.crowded() {
		t = t.rebuilt(func(*slot) bool { return true })
		l.table.Store(t)
	}
	return t.insert(tag)
}

func (l *limiter) cleanupDue(now sinceStart) bool { return now >= sinceStart(l.cleanupAt.Load()) }

// cleaned forgets full buckets. While there is room, it spares those that Limited still lists.
func (l *limiter) cleaned(t *table, now sinceStart) *table {
	roomy := t.len() < l.maxBuckets
	return t.rebuilt(func(s *slot) bool {
		return sinceStart(s.fullAt.Load()) > now || roomy && s.refusals.Load().recent(now)
	})
}

func (l *limiter) limitedClients(at time.Time) []Client {
	var clients []Client
	now, t := at.Sub(l.start), l.table.Load()
	for i := range t.slots {
		if r := t.slots[i].refusals.Load(); r.recent(now) {
			clients = append(clients, Client{r.client, r.drops.Load()})
		}
	}
	return clients
}
