package telemetry

import (
	"maps"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Identify returns a client's view and name. Either may be empty.
type Identify func(wire.Client) (view, name string)

// SetIdentify says who the clients are. It is asked for samples only.
func (r *Recorder) SetIdentify(identify Identify) { r.identify.Store(&identify) }

// nameClients gives rows the names that their addresses have at present.
func (r *Recorder) nameClients(rows []control.StatsRow) {
	for i := range rows {
		if addr, err := netip.ParseAddr(rows[i].Key); err == nil {
			_, rows[i].Name = (*r.identify.Load())(wire.Client{Addr: netip.AddrPortFrom(addr, 0)})
		}
	}
}

type viewName string

func (v viewName) String() string { return string(v) }

func parseViewName(text string) (viewName, error) { return viewName(text), nil }

// QueriesByView counts what this process has answered in each view. It rests on samples.
func (r *Recorder) QueriesByView() map[string]control.Counts {
	r.tables.mu.Lock()
	defer r.tables.mu.Unlock()
	return maps.Clone(r.tables.liveViews)
}
