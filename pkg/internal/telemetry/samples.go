package telemetry

import (
	"net/netip"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// tables holds all that is learnt from samples.
type tables struct {
	mu           sync.Mutex
	clients      table[netip.Addr]
	upstreams    table[netip.AddrPort]
	zones, names table[wire.Name]
	views        table[viewName]
	liveViews    map[string]control.Counts // since the process started
	types        typeCounts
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
	name, typ, named := querylog.Question(e.Reply)
	if named {
		zone = statisticsZone(name, zones)
	}
	now := wholeSeconds(time.Now())

	t.mu.Lock()
	defer t.mu.Unlock()
	t.types.add(typ, weight)
	updateRow(t.clients.row(e.Client.Addr.Addr().WithZone("")), &counts, now)
	if named {
		updateRow(t.names.row(name), &counts, now)
		updateRow(t.zones.row(zone), &counts, now)
	}
	if e.View != "" {
		updateRow(t.views.row(viewName(e.View)), &counts, now)
		live := t.liveViews[e.View]
		addCounts(&live, &counts)
		t.liveViews[e.View] = live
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
	return t.clients.purge(before) + t.zones.purge(before) + t.upstreams.purge(before) + t.names.purge(before) + t.views.purge(before)
}

// top fills in the rows of a report.
func (t *tables) top(report *control.Stats, limit int) {
	t.mu.Lock()
	clients, zones, upstreams, names := t.clients.list(), t.zones.list(), t.upstreams.list(), t.names.list()
	views := t.views.list()
	t.mu.Unlock()
	if len(views) > 0 {
		report.Views = views.top(limit)
	}
	report.Clients, report.Zones, report.Upstreams, report.Names = clients.top(limit), zones.top(limit), upstreams.top(limit), names.top(limit)
}
