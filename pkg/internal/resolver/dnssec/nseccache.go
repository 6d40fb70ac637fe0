package dnssec

import (
	"container/list"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxDenialTTL bounds how long a new name can stay hidden (RFC 8198 §5.4).
	maxDenialTTL = 3 * 60 * 60
	// maxHashedDepth bounds the hashing that one Synthesize does under the lock. It
	// admits the reverse name of any IPv6 address.
	maxHashedDepth = 32
)

// NSECCache keeps validated NSEC and NSEC3 records, and denies from them names
// and types that were never asked (RFC 8198). It is safe for concurrent use.
type NSECCache struct {
	mu       sync.RWMutex
	zones    map[wire.Name]*nsecZone
	queue    list.List // of *nsecRange, the next to be considered for eviction first
	bytes    int
	maxBytes int

	// byHash counts the zones by a hash of their names, so that the names of all
	// other zones pass without the lock.
	seed   maphash.Seed
	byHash [1 << 14]atomic.Int32
}

func (d *NSECCache) countOf(zone wire.Name) *atomic.Int32 {
	return &d.byHash[maphash.String(d.seed, string(zone))%uint64(len(d.byHash))]
}

// mayHold is false if no zone from name up to floor has records here.
func (d *NSECCache) mayHold(name, floor wire.Name) bool {
	for ; d.countOf(name).Load() == 0; name = name.Parent() {
		if len(name) <= len(floor) {
			return false
		}
	}
	return true
}

// NewNSECCache returns an empty store that holds about maxBytes at most.
func NewNSECCache(maxBytes int) *NSECCache {
	return &NSECCache{zones: map[wire.Name]*nsecZone{}, maxBytes: maxBytes, seed: maphash.MakeSeed()}
}

// Add keeps the proof of a secure denial by zone. It ignores any other step.
// It asks stillHolds under the lock of Forget, so that no flush can pass in between.
func (d *NSECCache) Add(zone wire.Name, step *wire.AnswerStep, stillHolds func(zone wire.Name) bool) {
	soa := wire.Find(step.Authority, zone, wire.TypeSOA)
	if step.Status != wire.Secure || step.FixedTTL || soa == nil || len(soa.Data) == 0 {
		return
	}
	// No record outlasts the SOA's negative TTL (RFC 9077 §3).
	denial := period{step.StoredAt, min(step.Expires, step.StoredAt+wire.Time(min(soa.NegativeTTL(), maxDenialTTL)))}
	ranges := slices.DeleteFunc(rangesIn(zone, step.Authority), func(s *nsecRange) bool {
		return !s.worthKeeping() || !denial.limitedTo(s.set.TTL).liveAt(step.StoredAt)
	})
	if len(ranges) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !stillHolds(zone) {
		return
	}
	z := d.renewZone(soa, denial)
	for _, s := range ranges {
		d.insert(z, s, denial.limitedTo(s.set.TTL))
	}
	d.evict()
}

// worthKeeping leaves out records that can't deny a neighbour: those that opt
// out, and those made up for one answer (RFC 4470, RFC 9824), whose lists of
// types are often made up too.
func (s *nsecRange) worthKeeping() bool {
	if !s.order.hashed {
		return s.next != "\x01\x00"+s.set.Name
	}
	const unlikelyPrefix = 12 // bytes that the hashes of no two real names share
	madeUp := s.from != s.to && s.from[:unlikelyPrefix] == s.to[:unlikelyPrefix]
	return !madeUp && !s.optOut && s.order.iterations <= maxNSEC3Iterations
}

// Synthesize returns NXDOMAIN or NODATA for q if the records of the closest stored
// zone prove it. floor is the closest zone cut that the caller knows above the
// data (for a DS, above the name); zones above it are not consulted.
func (d *NSECCache) Synthesize(q wire.Question, floor wire.Name, now wire.Time, b *Budget) (wire.AnswerStep, bool) {
	if !d.mayHold(q.AuthorityName(), floor) {
		return wire.AnswerStep{}, false
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	zone, z, ok := wire.LongestMatch(d.zones, q.AuthorityName())
	if !ok || !zone.Within(floor) || !z.soaPeriod.liveAt(now) || q.Class != wire.ClassIN {
		return wire.AnswerStep{}, false
	}
	search := nsecSearch{zone: z.soa.Name, hashed: z.ranges[0].order.hashed, budget: b, ranges: z.ranges, stored: true, now: now}
	// A shortcut must leave the query the hashes that the long way needs.
	if search.hashed && (b.hashes > maxHashesPerQuery/2 || q.Name.Labels()-search.zone.Labels() > maxHashedDepth) {
		return wire.AnswerStep{}, false
	}
	switch e := search.examine(q.Name); {
	case e.noName().status == wire.Secure:
		return z.synthesize(wire.NXDomain, e, now), true
	case e.noData(q).status == wire.Secure:
		return z.synthesize(wire.NoError, e, now), true
	}
	return wire.AnswerStep{}, false
}

func (z *nsecZone) synthesize(rcode wire.Rcode, e denialProof, now wire.Time) wire.AnswerStep {
	ranges := [...]*nsecRange{e.enclosing, e.name.nsec, e.wildcard.nsec}
	step := wire.AnswerStep{Rcode: rcode, Status: wire.Secure, Cause: z.cause, StoredAt: now, Expires: z.soaPeriod.expires}
	step.Authority = append(make([]wire.RRset, 0, 1+len(ranges)), z.soa)
	for i, s := range ranges {
		if s != nil && !slices.Contains(ranges[:i], s) {
			if !s.entry.used.Load() { // read first, so that readers of a popular range share its cache line
				s.entry.used.Store(true)
			}
			step.Authority = append(step.Authority, *s.set)
			step.Expires = min(step.Expires, s.entry.expires)
		}
	}
	for set := range step.Sets {
		set.TTL = uint32(step.Expires - now)
	}
	return step
}

// Forget drops the zones for which match is true. match must not call d.
func (d *NSECCache) Forget(match func(zone wire.Name) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for name, z := range d.zones {
		if match(name) {
			d.removeRanges(z, 0, len(z.ranges))
			d.removeIfEmpty(z)
		}
	}
}

// Resize sets a new bound, and evicts down to it.
func (d *NSECCache) Resize(maxBytes int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.maxBytes = maxBytes
	d.evict()
}
