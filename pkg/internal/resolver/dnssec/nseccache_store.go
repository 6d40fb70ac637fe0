package dnssec

import (
	"bytes"
	"container/list"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// What the structures around the records take, in bytes.
const (
	zoneOverhead  = 384
	rangeOverhead = 384
	sliceOverhead = 40
)

// A period is the time during which a record may be used.
type period struct{ storedAt, expires wire.Time }

// liveAt is false before the start too, or a clock set back would lengthen TTLs.
func (p period) liveAt(now wire.Time) bool { return p.storedAt <= now && now < p.expires }

func (p period) limitedTo(ttl uint32) period {
	return period{p.storedAt, min(p.expires, p.storedAt+wire.Time(ttl))}
}

// An nsecZone is what the NSECCache holds of one zone.
type nsecZone struct {
	soa       wire.RRset
	soaPeriod period
	ranges    []*nsecRange // sorted, of one ordering, and never empty outside of the lock
	cause     *wire.Error
}

func (z *nsecZone) size() int { return zoneOverhead + len(z.cause.Text) + setSize(&z.soa) }

// An nsecEntry is the NSECCache's state for one range.
type nsecEntry struct {
	period
	zone   *nsecZone
	queued *list.Element
	used   atomic.Bool // since eviction last passed by
}

func (s *nsecRange) size() int {
	return rangeOverhead + len(s.from) + len(s.to) + len(s.next) + len(s.order.salt) + len(s.types) + setSize(s.set)
}

func setSize(set *wire.RRset) int {
	size := len(set.Name)
	for _, records := range [...][][]byte{set.Data, set.Sigs} {
		for _, data := range records {
			size += sliceOverhead + len(data)
		}
	}
	return size
}

// detachSet copies set, whose records may otherwise keep a whole message alive.
func detachSet(set *wire.RRset) *wire.RRset {
	detached := *set
	detached.Data, detached.Sigs = slices.Clone(set.Data), slices.Clone(set.Sigs)
	for _, records := range [...][][]byte{detached.Data, detached.Sigs} {
		for i := range records {
			records[i] = bytes.Clone(records[i])
		}
	}
	return &detached
}

// renewZone stores a zone's latest SOA, and returns the zone.
func (d *NSECCache) renewZone(soa *wire.RRset, valid period) *nsecZone {
	z := d.zones[soa.Name]
	if z == nil {
		z = &nsecZone{cause: wire.Errorf(wire.EDESynthesized, "denied from cached NSEC or NSEC3 records of %s", soa.Name)}
		d.zones[soa.Name] = z
		d.countOf(soa.Name).Add(1)
	} else {
		d.bytes -= z.size()
	}
	z.soa, z.soaPeriod = *detachSet(soa), valid
	d.bytes += z.size()
	return z
}

// insert adds s to z, in place of the ranges that it contradicts or renews.
func (d *NSECCache) insert(z *nsecZone, s *nsecRange, valid period) {
	s.set, s.types = detachSet(s.set), bytes.Clone(s.types)
	s.entry = &nsecEntry{period: valid, zone: z, queued: d.queue.PushBack(s)}
	d.bytes += s.size()
	d.removeOverlap(z, s)
	z.ranges = slices.Insert(z.ranges, z.indexOf(s.from), s)
}

// removeOverlap drops what an earlier version of the zone said about the names of s.
func (d *NSECCache) removeOverlap(z *nsecZone, s *nsecRange) {
	switch {
	case len(z.ranges) > 0 && z.ranges[0].order != s.order:
		d.removeRanges(z, 0, len(z.ranges))
	case s.from < s.to:
		d.removeRanges(z, z.indexOf(s.from), z.indexOf(s.to))
	default: // the gap wraps around
		d.removeRanges(z, z.indexOf(s.from), len(z.ranges))
		d.removeRanges(z, 0, z.indexOf(s.to))
	}
	if len(z.ranges) == 0 {
		return
	}
	start := []byte(s.from)
	if i := precedingRange(z.ranges, start); z.ranges[i].covers(start) {
		d.removeRanges(z, i, i+1)
	}
}

// indexOf returns the index of the first range that starts at or after sortKey.
func (z *nsecZone) indexOf(sortKey string) int {
	i, _ := slices.BinarySearchFunc(z.ranges, sortKey, func(s *nsecRange, sortKey string) int { return strings.Compare(s.from, sortKey) })
	return i
}

func (d *NSECCache) removeRanges(z *nsecZone, start, end int) {
	for _, s := range z.ranges[start:end] {
		d.queue.Remove(s.entry.queued)
		d.bytes -= s.size()
	}
	z.ranges = slices.Delete(z.ranges, start, end)
	if len(z.ranges) < cap(z.ranges)/4 {
		z.ranges = slices.Clone(z.ranges) // or each zone would keep its largest capacity for good
	}
}

func (d *NSECCache) removeIfEmpty(z *nsecZone) {
	if len(z.ranges) == 0 {
		delete(d.zones, z.soa.Name)
		d.countOf(z.soa.Name).Add(-1)
		d.bytes -= z.size()
	}
}

// evict drops the oldest ranges until the rest fit. One that has been used goes
// to the back instead, so a flood of new ranges does not push out the useful ones.
func (d *NSECCache) evict() {
	for d.bytes > d.maxBytes && d.queue.Len() > 0 {
		s, _ := d.queue.Front().Value.(*nsecRange)
		if s.entry.used.Swap(false) {
			d.queue.MoveToBack(s.entry.queued)
			continue
		}
		z := s.entry.zone
		i := z.indexOf(s.from)
		d.removeRanges(z, i, i+1)
		d.removeIfEmpty(z)
	}
}
