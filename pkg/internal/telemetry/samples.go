package telemetry

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// samplesPerSecond is the most that a sampler aims to take.
const samplesPerSecond = 2048

// A sampler picks one event in so many at random, so that no rhythm in the
// traffic can fool it.
type sampler struct {
	mask  atomic.Uint32 // the interval, a power of two, less one
	_     [60]byte      // mask is read by every core, and taken is written
	taken atomic.Uint64 // since the interval was last set
}

// draw returns the weight of an event that is picked, else 0.
func (s *sampler) draw() uint32 {
	if mask := s.mask.Load(); mask == 0 || rand.Uint32()&mask == 0 {
		return mask + 1
	}
	return 0
}

func (s *sampler) interval() uint32 { return s.mask.Load() + 1 }

func (s *sampler) setInterval(every uint32) {
	s.mask.Store(every - 1)
	s.taken.Store(0)
}

// intervalFor returns the interval that suits a rate of events.
func (s *sampler) intervalFor(events uint64, period time.Duration) uint32 {
	const maxInterval = 1 << 16
	if events < samplesPerSecond && s.interval() == 1 {
		return 1 // however short the period
	}
	rate := float64(events) / max(period, time.Millisecond).Seconds()
	next := uint32(1) << bits.Len32(uint32(min(rate/samplesPerSecond, maxInterval-1)))
	if next > 1 && next == s.interval()/2 {
		return s.interval() // a rate at a boundary does not make it swing
	}
	return next
}

// tables holds all that is learnt from samples.
type tables struct {
	mu           sync.Mutex
	clients      table[netip.Addr]
	upstreams    table[netip.AddrPort]
	zones, names table[wire.Name]
	estimates    control.Counts // what no counter tells, since the last collection

	// Reports that the kernel made before a change of interval arrive after it.
	oldInterval uint32
	oldUntil    time.Time
}

func (t *tables) add(e *querylog.Event, weight uint64, zones map[wire.Name]struct{}) {
	var counts control.Counts
	result := resultOf(querylog.Summarise(e.Reply))
	countQueries(&counts, e.Source, result, weight)
	if e.Route == wire.RouteBlock {
		counts.Blocked = weight
	}
	if e.Source == querylog.Upstream {
		counts.Micros = weight * uint64(e.Elapsed.Microseconds())
	}
	var zone wire.Name
	name, _, named := querylog.Question(e.Reply)
	if named {
		zone = statisticsZone(name, zones)
	}
	now := wholeSeconds(time.Now())

	t.mu.Lock()
	defer t.mu.Unlock()
	updateRow(t.clients.row(e.Client.Addr.Addr().WithZone("")), &counts, now)
	if named {
		updateRow(t.names.row(name), &counts, now)
		updateRow(t.zones.row(zone), &counts, now)
	}
	if e.Server.IsValid() {
		updateRow(t.upstreams.row(e.Server), &counts, now)
	}
	if t.estimates.Blocked += counts.Blocked; e.Source == querylog.Kernel {
		*byResult(&t.estimates, result) += weight
	}
}

// wholeSeconds returns a time as rows show it.
func wholeSeconds(t time.Time) time.Time { return time.Unix(t.Unix(), 0).UTC() }

// statisticsZone returns the closest of the configured zones, else the registered domain.
func statisticsZone(name wire.Name, configured map[wire.Name]struct{}) wire.Name {
	if zone, _, ok := wire.LongestMatch(configured, name); ok && zone != wire.Root {
		return zone
	}
	suffix, _ := publicsuffix.PublicSuffix(strings.TrimSuffix(name.String(), "."))
	return name.Suffix(min(strings.Count(suffix, ".")+2, name.Labels()))
}

// reportDelay is longer than the kernel's reports take to arrive.
const reportDelay = 200 * time.Millisecond

// kernelWeight returns the weight of a report. In doubt it takes the lower one:
// a backlog from before a burst would otherwise count a thousandfold.
func (t *tables) kernelWeight(interval uint32) uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lowest(interval)
}

func (t *tables) lowest(interval uint32) uint32 {
	if time.Now().Before(t.oldUntil) {
		return min(interval, t.oldInterval)
	}
	return interval
}

// retireInterval is called before the interval may change.
func (t *tables) retireInterval(old uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.oldInterval, t.oldUntil = t.lowest(old), time.Now().Add(reportDelay)
}

func (t *tables) takeEstimates() (estimates control.Counts) {
	t.mu.Lock()
	defer t.mu.Unlock()
	estimates, t.estimates = t.estimates, control.Counts{}
	return estimates
}

func (t *tables) purge(before time.Time) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clients.purge(before) + t.zones.purge(before) + t.upstreams.purge(before) + t.names.purge(before)
}

// top fills in the rows of a report.
func (t *tables) top(report *control.Stats, limit int) {
	t.mu.Lock()
	clients, zones, upstreams, names := t.clients.list(), t.zones.list(), t.upstreams.list(), t.names.list()
	t.mu.Unlock()
	report.Clients, report.Zones, report.Upstreams, report.Names = clients.top(limit), zones.top(limit), upstreams.top(limit), names.top(limit)
}
