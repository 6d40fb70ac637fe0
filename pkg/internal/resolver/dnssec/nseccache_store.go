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
	spanOverhead  = 384
	sliceOverhead = 40
)

// A period is the time during which a record may be used.
type period struct{ born, expires wire.Time }

// liveAt is false before the start too, or a clock set back would lengthen TTLs.
func (p period) liveAt(now wire.Time) bool { return p.born <= now && now < p.expires }

func (p period) limitedTo(ttl uint32) period {
	return period{p.born, min(p.expires, p.born+wire.Time(ttl))}
}

// A deniedZone is what Denials holds of one zone.
type deniedZone struct {
	soa       wire.RRset
	soaPeriod period
	spans     []*span // sorted, of one ordering, and never empty outside of the lock
	note      *wire.Error
}

func (z *deniedZone) size() int { return zoneOverhead + len(z.note.Text) + setSize(&z.soa) }

// A lease is a span's place in Denials.
type lease struct {
	period
	zone   *deniedZone
	queued *list.Element
	used   atomic.Bool // since eviction last passed by
}

// markUsed reads first, so that readers of a popular span share its cache line.
func (l *lease) markUsed() {
	if !l.used.Load() {
		l.used.Store(true)
	}
}

func (s *span) size() int {
	return spanOverhead + len(s.from) + len(s.to) + len(s.next) + len(s.order.salt) + len(s.types) + setSize(s.set)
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
func (d *NSECCache) renewZone(soa *wire.RRset, valid period) *deniedZone {
	z := d.zones[soa.Name]
	if z == nil {
		z = &deniedZone{note: wire.Errorf(wire.EDESynthesized, "denied from cached NSEC or NSEC3 records of %s", soa.Name)}
		d.zones[soa.Name] = z
		d.countOf(soa.Name).Add(1)
	} else {
		d.bytes -= z.size()
	}
	z.soa, z.soaPeriod = *detachSet(soa), valid
	d.bytes += z.size()
	return z
}

// insert adds s to z, in place of the spans that it contradicts or renews.
func (d *NSECCache) insert(z *deniedZone, s *span, valid period) {
	s.set, s.types = detachSet(s.set), bytes.Clone(s.types)
	s.lease = &lease{period: valid, zone: z, queued: d.queue.PushBack(s)}
	d.bytes += s.size()
	d.removeOverlap(z, s)
	z.spans = slices.Insert(z.spans, z.indexOf(s.from), s)
}

// removeOverlap drops what an earlier version of the zone said about the names of s.
func (d *NSECCache) removeOverlap(z *deniedZone, s *span) {
	switch {
	case len(z.spans) > 0 && z.spans[0].order != s.order:
		d.removeSpans(z, 0, len(z.spans))
	case s.from < s.to:
		d.removeSpans(z, z.indexOf(s.from), z.indexOf(s.to))
	default: // the gap wraps around
		d.removeSpans(z, z.indexOf(s.from), len(z.spans))
		d.removeSpans(z, 0, z.indexOf(s.to))
	}
	if len(z.spans) == 0 {
		return
	}
	start := []byte(s.from)
	if i := precedingSpan(z.spans, start); z.spans[i].covers(start) {
		d.removeSpans(z, i, i+1)
	}
}

// indexOf returns the index of the first span that starts at or after position.
func (z *deniedZone) indexOf(position string) int {
	i, _ := slices.BinarySearchFunc(z.spans, position, func(s *span, position string) int { return strings.Compare(s.from, position) })
	return i
}

func (d *NSECCache) removeSpans(z *deniedZone, start, end int) {
	for _, s := range z.spans[start:end] {
		d.queue.Remove(s.lease.queued)
		d.bytes -= s.size()
	}
	z.spans = slices.Delete(z.spans, start, end)
	if len(z.spans) < cap(z.spans)/4 {
		z.spans = slices.Clone(z.spans) // or each zone would keep the room of its largest day
	}
}

func (d *NSECCache) removeIfEmpty(z *deniedZone) {
	if len(z.spans) == 0 {
		delete(d.zones, z.soa.Name)
		d.countOf(z.soa.Name).Add(-1)
		d.bytes -= z.size()
	}
}

// evict drops the oldest spans until the rest fit. One that has been used goes
// to the back instead, so a flood of new spans does not push out the useful ones.
func (d *NSECCache) evict() {
	for d.bytes > d.maxBytes && d.queue.Len() > 0 {
		s, _ := d.queue.Front().Value.(*span)
		if s.lease.used.Swap(false) {
			d.queue.MoveToBack(s.lease.queued)
			continue
		}
		z := s.lease.zone
		i := z.indexOf(s.from)
		d.removeSpans(z, i, i+1)
		d.removeIfEmpty(z)
	}
}
