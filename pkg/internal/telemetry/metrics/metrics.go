// Package metrics shows a Recorder's counters to Prometheus.
//
// They are read at each scrape. No label holds text that a client chose, so the
// number of series depends on the configuration alone.
package metrics

import (
	"cmp"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
)

// Handler serves the metrics of recorder, and the usual ones of a Go process.
func Handler(recorder *telemetry.Recorder) http.Handler {
	const maxScrapes = 8
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{recorder}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, ErrorHandling: promhttp.ContinueOnError})
}

type collector struct{ recorder *telemetry.Recorder }

// Describe announces nothing, so that each metric is defined in one place: where it is read.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	live, s := c.recorder.Live(), scrape(out)
	s.gauge("build_info", "Always 1.", "version")(1, live.Version)
	s.config(&live.Config)
	s.lists(live.Lists)
	s.queries(&live)
	s.counters("queries_by_type_total", "Answered queries, by type. Under load this is estimated.", "type", c.recorder.QueryTypes())
	s.views(c.recorder.QueriesByView())
	s.latency(&live.Latency)
	s.resolver(&live.Snapshot)
	s.kernel(&live.Snapshot)
	s.listeners(&live.Listeners)
	s.upstreams(live.Upstreams)
	s.fleet(live.Fleet)
	s.logs(&live)
}

type scrape chan<- prometheus.Metric

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("shortstop_"+name, help, labels, nil)
}

func (s scrape) send(desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels []string) {
	for i := range labels {
		labels[i] = strings.ToValidUTF8(labels[i], "?")
	}
	s <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
}

// counter and gauge define a metric, and return the function that sends one series of it.
func (s scrape) counter(name, help string, labels ...string) func(uint64, ...string) {
	desc := describe(name, help, labels...)
	return func(n uint64, values ...string) { s.send(desc, prometheus.CounterValue, float64(n), values) }
}

func (s scrape) gauge(name, help string, labels ...string) func(float64, ...string) {
	desc := describe(name, help, labels...)
	return func(x float64, values ...string) { s.send(desc, prometheus.GaugeValue, x, values) }
}

func (s scrape) counters(name, help, label string, values map[string]uint64) {
	send := s.counter(name, help, label)
	for value, n := range values {
		send(n, value)
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (s scrape) config(c *control.ConfigStatus) {
	last := cmp.Or(c.LastReload, &control.ReloadResult{Time: c.Loaded, OK: true})
	s.gauge("config_info", "Always 1. The hash is equal where the settings are.", "hash")(1, c.Hash)
	s.gauge("config_last_reload_successful", "0 if the last reload failed.")(oneIf(last.OK))
	s.gauge("config_last_reload_timestamp_seconds", "When a reload was last tried, else when the daemon started.")(float64(last.Time.Unix()))
	s.gauge("config_needs_restart", "Keys whose new values wait for a restart.")(float64(len(c.NeedsRestart)))
}

func (s scrape) lists(lists []control.BlockList) {
	ages := map[string]float64{}
	for _, l := range lists {
		source, _, _ := strings.Cut(l.Source, "?") // a feed's key is often there
		age := math.Inf(1)
		if !l.Refreshed.IsZero() {
			age = time.Since(l.Refreshed).Seconds()
		}
		ages[source] = max(ages[source], age)
	}
	send := s.gauge("block_list_age_seconds", "Time since a list or RPZ was read or found unchanged; +Inf if it never was.", "source")
	for source, age := range ages {
		send(age, source)
	}
}

func (s scrape) queries(live *telemetry.Live) {
	c := &live.Counts
	s.counters("queries_total", "Queries, by where the answer came from.", "source", map[string]uint64{
		"kernel": c.Kernel, "cache": c.Cache, "upstream": c.Upstream, "local": c.Local, "dropped": c.Dropped,
	})
	s.counters("responses_total", "Replies, by result. Under load the kernel's share is estimated.", "result", map[string]uint64{
		"noerror": c.NoError, "nodata": c.NoData, "nxdomain": c.NXDomain, "servfail": c.ServFail, "refused": c.Refused,
	})
	s.counter("blocked_total", "Replies from a block list or RPZ. Under load this is estimated.")(c.Blocked)
	s.counters("denied_total", "Packets and connections from outside the access list.", "layer", map[string]uint64{
		"kernel": live.Kernel.Denied, "daemon": live.Denied,
	})
	s.counters("limited_total", "Queries past their client's rate.", "layer", map[string]uint64{
		"kernel": live.Kernel.Limited, "daemon": live.Limited,
	})
	s.gauge("limited_clients", "Clients that are being limited.")(float64(live.LimitedClients))
}

func (s scrape) views(views map[string]control.Counts) {
	queries := s.counter("view_queries_total", "Answered queries, by view and source. Under load this is estimated.", "view", "source")
	blocked := s.counter("view_blocked_total", "Replies from a block list or RPZ, by view. Under load this is estimated.", "view")
	for view, c := range views {
		queries(c.Kernel, view, "kernel")
		queries(c.Cache, view, "cache")
		queries(c.Upstream, view, "upstream")
		queries(c.Local, view, "local")
		blocked(c.Blocked, view)
	}
}

func (s scrape) latency(h *telemetry.Histogram) {
	var count uint64
	buckets := map[float64]uint64{}
	for i, n := range h.Buckets {
		if count += n; i < len(telemetry.LatencyBounds) {
			buckets[telemetry.LatencyBounds[i].Seconds()] = count
		}
	}
	desc := describe("resolution_duration_seconds", "Time to answer the queries whose reply was not ready at once.")
	s <- prometheus.MustNewConstHistogram(desc, count, h.Sum.Seconds(), buckets)
}

func (s scrape) resolver(r *telemetry.Snapshot) {
	s.gauge("cache_entries", "Entries in the daemon's cache.")(float64(r.CacheEntries))
	s.gauge("cache_bytes", "Size of the daemon's cache.")(float64(r.CacheBytes))
	s.gauge("cache_limit_bytes", "Bound of the daemon's cache.")(float64(r.CacheLimit))
	s.gauge("resolutions_inflight", "Resolutions under way.")(float64(r.Inflight))
	s.counter("resolutions_shed_total", "Resolutions and queries given up for want of room, or at a limit on a zone.")(r.Shed)
	s.gauge("limited_zones", "Zones whose servers are being spared queries.")(float64(r.LimitedZones))
	s.counter("upstream_limited_total", "Queries that were not sent, at a limit on their zone.")(r.ZoneRefusals)
	s.counter("bogus_answers_total", "Answers that failed DNSSEC validation.")(r.Bogus)
	s.counter("prefetches_total", "Answers renewed before they expired.")(r.Prefetches)
	s.counter("stale_answers_total", "Answers made of expired data.")(r.Stale)
}

func (s scrape) kernel(r *telemetry.Snapshot) {
	s.gauge("xdp_cache_entries", "Answers held in the kernel.")(float64(r.Kernel.Entries))
	s.counter("xdp_misses_total", "Packets to a listen address that the kernel left to the daemon.")(r.Kernel.Misses)
	s.counters("xdp_passed_total", "Packets that the XDP program passed up, by reason.", "reason", r.Kernel.Passed)
	attached := s.gauge("xdp_attached", "1 for each device that runs the XDP program.", "interface", "mode")
	for _, device := range r.Kernel.Interfaces {
		attached(1, device.Name, device.Mode)
	}
}

func (s scrape) listeners(l *telemetry.ListenerStats) {
	s.counters("received_total", "Queries that the daemon read, by transport.", "transport", l.Queries)
	s.gauge("connections", "Open connections of clients.")(float64(l.Connections))
	s.counter("connections_refused_total", "Connections closed at a limit.")(l.Refused)
	s.counters("proxy_protocol_dropped_total", "Datagrams and connections without a usable PROXY header, by cause.", "cause",
		map[string]uint64{"untrusted": l.ProxyUntrusted, "malformed": l.ProxyMalformed})
	s.counter("send_errors_total", "Replies that could not be sent.")(l.SendErrors)
	s.counter("panics_total", "Queries that met a bug.")(l.Panics)
}

func (s scrape) upstreams(servers []telemetry.UpstreamHealth) {
	labels := []string{"group", "server"}
	healthy := s.gauge("upstream_healthy", "1 unless a configured server is failing or out of reach.", labels...)
	rtt := s.gauge("upstream_rtt_seconds", "Smoothed round trip to a configured server.", labels...)
	queries := s.counter("upstream_queries_total", "Attempts at a configured server.", labels...)
	failures := s.counter("upstream_failures_total", "Attempts at a configured server that failed.", labels...)
	merged := map[[2]string]telemetry.UpstreamHealth{} // a server or a rule may be listed twice
	for _, u := range servers {
		key := [2]string{u.Group, u.Server}
		u.Queries, u.Failures = u.Queries+merged[key].Queries, u.Failures+merged[key].Failures
		merged[key] = u
	}
	for _, u := range merged {
		healthy(oneIf(u.Healthy), u.Group, u.Server)
		rtt(u.RTT.Seconds(), u.Group, u.Server)
		queries(u.Queries, u.Group, u.Server)
		failures(u.Failures, u.Group, u.Server)
	}
}

func (s scrape) logs(live *telemetry.Live) {
	s.counters("query_log_dropped_total", "Entries that an output was too slow for, or that the kernel could not report.", "output", map[string]uint64{
		"log": live.LogDropped.Log, "dnstap": live.LogDropped.Dnstap, "tail": live.LogDropped.Tail, "kernel": live.Unreported,
	})
	s.gauge("sample_interval", "One hit in so many counts towards the statistics of clients, zones and names.")(float64(live.Interval))
}

func (s scrape) fleet(f *control.FleetStatus) {
	if f == nil {
		return
	}
	s.gauge("fleet_connected", "1 while the shared cache can be reached.")(oneIf(f.Connected))
	s.counters("fleet_operations_total", "Uses of the shared cache.", "result", map[string]uint64{"hit": f.Hits, "miss": f.Misses, "failure": f.Failures})
}
