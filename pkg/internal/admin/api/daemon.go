package api

import (
	"errors"
	"net/http"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
)

func (s *service) status(*http.Request) (any, error) {
	status := s.daemon.Status()
	status.Cache, status.QueryTypes = s.cacheStatus(), s.engine.Telemetry().QueryTypes()
	status.LimitedZones, status.NTAs = list(status.LimitedZones), s.ntas()
	status.XDP.Interfaces, status.LimitedClients = list(status.XDP.Interfaces), list(status.LimitedClients)
	status.Upstreams, status.BlockLists = s.upstreams(), convert(s.engine.Routes.Current().BlockLists(), describeList)
	status.Views = convert(s.engine.Config().Views, func(v config.View) control.View {
		return control.View{Name: v.Name, Prefixes: len(v.Clients), ClientIDs: len(v.ClientIDs)}
	})
	if fleet, ok := s.engine.Fleet(); ok {
		status.Fleet = new(control.FleetStatus(fleet))
	}
	return status, nil
}

func (s *service) upstreams() []control.Upstream {
	all := []control.Upstream{}
	for _, group := range s.engine.Routes.Current().Groups() {
		for _, u := range group.Servers {
			all = append(all, control.Upstream{
				Group: group.Label, Server: u.Server, Addr: u.Addr, State: u.State.String(),
				Millis: millis(u.RTT), Queries: u.Queries, Failures: u.Failures,
			})
		}
	}
	return all
}

func describeList(l block.Status) control.BlockList {
	described := control.BlockList{Source: Printable(l.Source), RPZ: l.RPZ, Rules: l.Names, Skipped: l.Rejected, Refreshed: l.Refreshed, Error: Printable(l.Error)}
	if !l.Refreshed.IsZero() {
		described.Age = int64(time.Since(l.Refreshed).Seconds())
	}
	return described
}

func (s *service) override(*http.Request) (any, error) {
	return control.SwitchState{
		Enabled: s.engine.Config().LocalRecordsOverride,
		Note:    "A change lasts until the next config load. To keep it, set local_records_override in the config.",
	}, nil
}

func (s *service) setOverride(r *http.Request, to control.Switch) (any, error) {
	if to.Enabled == nil {
		return nil, errors.New(`"enabled" is missing`)
	}
	if err := s.engine.SetOverride(*to.Enabled); err != nil {
		return nil, err
	}
	return s.override(r)
}

func (s *service) cacheStatus() control.CacheStatus {
	usage := s.engine.Cache.Usage()
	status := control.CacheStatus{Entries: usage.Entries, Bytes: int64(usage.Bytes), Size: s.engine.CacheSize()}
	select {
	case <-s.engine.Disk.Loaded():
		status.Warm = true
	default:
	}
	return status
}

func (s *service) reload(*http.Request) (any, error) {
	r, err := s.daemon.Reload()
	r.Warnings, r.Changed, r.Files, r.NeedsRestart = list(r.Warnings), list(r.Changed), list(r.Files), list(r.NeedsRestart)
	return r, err
}

func (s *service) attach(r *http.Request, how control.Attach) (any, error) {
	return s.daemon.Attach(r.PathValue("device"), how.Mode)
}

func (s *service) detach(r *http.Request) (any, error) {
	devices, err := s.daemon.Detach(r.PathValue("device"))
	return control.Detached{Interfaces: list(devices)}, err
}
