package engine

import (
	"errors"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

const saveInterval = 30 * time.Second

// Telemetry returns the statistics and the query log. An Engine that does not
// serve shows the stored statistics, and writes neither them nor a log.
func (e *Engine) Telemetry() *telemetry.Recorder { return e.Front.Recorder }

// startTelemetry needs the routes in force.
func (e *Engine) startTelemetry(cfg *config.Config) {
	keep := e.restoreStatistics()
	e.Telemetry().SetRetention(cfg.Stats.Retention)
	e.Telemetry().AddSource(e.fillSnapshot)
	if e.access == Serve {
		e.Telemetry().Log.Start(logSettings(cfg))
		e.workers.Go(func() { e.runTelemetry(keep) })
	}
}

func logSettings(cfg *config.Config) querylog.Settings {
	log := &cfg.QueryLog
	return querylog.Settings{Enabled: log.Enabled, Path: log.Path, JSON: cfg.LogFormat == "json", Dnstap: log.Dnstap}
}

// restoreStatistics reports whether the stored statistics may be replaced.
// They are never a reason not to resolve.
func (e *Engine) restoreStatistics() (writable bool) {
	state, err := e.Data.Statistics()
	if err == nil {
		err = e.Telemetry().Restore(state)
	}
	if errors.Is(err, telemetry.ErrNewer) {
		e.log.Warn("the stored statistics are left as they are, and new ones are kept in memory only", "cause", err)
		return false
	} else if err != nil {
		e.log.Warn("the statistics start anew", "cause", err)
	}
	return e.Data.DB != nil
}

// configureTelemetry changes nothing if it fails.
func (e *Engine) configureTelemetry(cfg *config.Config) error {
	if e.access == Serve {
		if err := e.Telemetry().Log.Configure(logSettings(cfg)); err != nil {
			return err
		}
	}
	e.Telemetry().SetRetention(cfg.Stats.Retention)
	return nil
}

// setStatisticsZones gives each local, forward and stub zone of the routes in force its own statistics.
func (e *Engine) setStatisticsZones(p *routes.Set) {
	zones := routes.NameSet(p.Config.Scripting.Subdomains)
	for zone := range p.GroupZones {
		zones[zone] = struct{}{}
	}
	local, _ := e.Data.Zones() // read for the routes just now; at worst, stored zones count under their parents
	for _, zone := range local {
		zones[zone.Name] = struct{}{}
	}
	e.Telemetry().SetZones(zones)
}

// runTelemetry ends with the Engine, once the last replies have been counted.
func (e *Engine) runTelemetry(save bool) {
	recorder := e.Telemetry()
	collecting := make(chan struct{})
	go func() { // apart, so that a slow disk does not keep the sampling from adapting
		defer close(collecting)
		recorder.Run(e.ctx)
	}()
	ticker := time.NewTicker(saveInterval)
	defer ticker.Stop()
	for failing, last := false, false; !last; {
		select {
		case <-ticker.C:
		case <-collecting:
			e.Front.Close()
			last = true
		}
		if save {
			err := recorder.Save(e.Data.DB.SetStatistics)
			if err != nil && (!failing || last) {
				e.log.Warn("can't store the statistics", "cause", err)
			}
			failing = err != nil
		}
	}
}

func (e *Engine) fillSnapshot(r *telemetry.Snapshot) {
	usage, front := e.Cache.Usage(), e.Front.Stats()
	r.CacheEntries, r.CacheBytes, r.CacheLimit = usage.Entries, usage.Bytes, int(e.CacheSize())
	r.Inflight, r.Prefetches, r.Stale, r.Shed = front.Inflight, front.Prefetches, front.Stale, front.Dropped
	limits := e.Front.Inflight.Limits
	r.Bogus, r.LimitedZones, r.ZoneRefusals = front.Bogus, len(limits.Limited()), limits.Refused()
	for _, list := range e.Routes.Current().BlockLists() {
		r.Lists = append(r.Lists, control.BlockList{Source: list.Source, Refreshed: list.Refreshed})
	}
	for _, group := range e.Routes.Current().Groups() {
		for _, s := range group.Servers {
			server := s.Server // a name that has no address yet
			if s.Addr.IsValid() {
				server = s.Addr.String()
			}
			r.Upstreams = append(r.Upstreams, telemetry.UpstreamHealth{
				Group: group.Label, Server: server, Healthy: s.State == upstream.Healthy,
				RTT: s.RTT, Queries: s.Queries, Failures: s.Failures,
			})
		}
	}
}
