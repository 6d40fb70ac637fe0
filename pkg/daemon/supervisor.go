package daemon

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
)

// A Supervisor is told of the phases of a Daemon's life, one at a time.
type Supervisor interface {
	// Ready follows the start and each reload, failed ones too. The status is a line for people.
	Ready(status string)
	Reloading()
	Stopping()
}

type unsupervised struct{}

func (unsupervised) Ready(string) {}
func (unsupervised) Reloading()   {}
func (unsupervised) Stopping()    {}

// CheckAlive is for a watchdog to call at intervals. It fails if queries have
// waited unread since the last call, and does not return while the cache is stuck.
func (d *Daemon) CheckAlive() error {
	d.engine.Cache.Usage() // takes each of its locks
	return d.server.CheckProgress()
}

func (d *Daemon) announceReady(reloadErr error) {
	status := fmt.Sprint("serving on ", d.Addrs())
	for _, device := range d.xdp.status().Interfaces {
		status += fmt.Sprintf("; %s in %s mode", device.Name, device.Mode)
	}
	if reloadErr != nil {
		status += "; the last reload failed"
	}
	d.opts.Supervisor.Ready(status)
}

// warnOfMissingSockets names the configured addresses that the passed sockets leave out.
func (d *Daemon) warnOfMissingSockets(cfg *config.Config) {
	if len(d.opts.Sockets) == 0 || !cfg.ListenConfigured() {
		return
	}
	for _, addr := range cfg.Listen {
		if !slices.ContainsFunc(d.Addrs(), func(passed netip.AddrPort) bool { return listen.Covers(passed, addr) }) {
			d.log.Warn("the supervisor's sockets take the place of listen; add this address to them", "address", addr)
		}
	}
}
