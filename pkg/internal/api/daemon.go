package api

import (
	"net/http"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (s *service) status(*http.Request) (any, error) {
	status := s.daemon.Status()
	status.Cache = s.cacheStatus()
	status.XDP.Interfaces, status.LimitedClients = list(status.XDP.Interfaces), list(status.LimitedClients)
	return status, nil
}

func (s *service) cacheStatus() control.CacheStatus {
	usage := s.engine.Cache.Usage()
	status := control.CacheStatus{Entries: usage.Entries, Bytes: int64(usage.Bytes), Size: s.engine.CacheSize()}
	select {
	case <-s.engine.Warm():
		status.Warm = true
	default:
	}
	return status
}

func (s *service) reload(*http.Request) (any, error) {
	warnings, err := s.daemon.Reload()
	return control.Reloaded{Warnings: list(warnings)}, err
}

func (s *service) attach(r *http.Request) (any, error) {
	how, err := decode[control.Attach](r)
	if err != nil {
		return nil, err
	}
	return s.daemon.Attach(r.PathValue("device"), how.Mode)
}

func (s *service) detach(r *http.Request) (any, error) {
	devices, err := s.daemon.Detach(r.PathValue("device"))
	return control.Detached{Interfaces: list(devices)}, err
}
