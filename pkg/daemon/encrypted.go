package daemon

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// encrypted is the listeners of the tls section. Without any, it does nothing.
type encrypted struct{ server *listen.Encrypted }

func (d *Daemon) bindEncrypted(cfg *config.Config) (err error) {
	if cfg.TLS.Enabled() || len(cfg.TLS.DoHPlain) > 0 {
		d.encrypted.server, err = listen.BindEncrypted(listen.EncryptedOptions{
			EncryptedSettings: encryptedSettings(cfg),
			DoT:               cfg.TLS.DoT, DoH: cfg.TLS.DoH, DoQ: cfg.TLS.DoQ, DoHPlain: cfg.TLS.DoHPlain,
			Gate: d.gate, Logger: d.log,
		})
	}
	return err
}

func encryptedSettings(cfg *config.Config) listen.EncryptedSettings {
	return listen.EncryptedSettings{
		CertFile: cfg.TLS.CertFile, KeyFile: cfg.TLS.KeyFile, Timeout: cfg.TCPTimeout, MaxConnections: cfg.TLS.MaxConnections,
		ClientSettings: session.ClientSettings{ServerName: strings.ToLower(strings.TrimSuffix(cfg.TLS.ServerName, ".")), DiffersByClient: len(cfg.Views)+len(cfg.ECS.Zones) > 0},
	}
}

func (e encrypted) serve(handler listen.Handler) {
	if e.server != nil {
		e.server.Serve(handler)
	}
}

// configure keeps the certificate if its listeners have left the config, since they stay until a restart.
func (e encrypted) configure(cfg *config.Config) error {
	if e.server == nil {
		return nil
	}
	settings := encryptedSettings(cfg)
	if !cfg.TLS.Enabled() {
		settings.CertFile, settings.KeyFile = "", ""
	}
	return e.server.Configure(settings)
}

func (e encrypted) close() error {
	if e.server == nil {
		return nil
	}
	return e.server.Close()
}

func (e encrypted) addrs() []netip.AddrPort {
	if s := e.status(); s != nil {
		return slices.Concat(s.DoT, s.DoH, s.DoQ)
	}
	return nil
}

func (e encrypted) status() *control.EncryptedStatus {
	if e.server == nil {
		return nil
	}
	stats := e.server.Stats()
	return &control.EncryptedStatus{
		DoT: e.server.Addrs(wire.TLS), DoH: e.server.Addrs(wire.HTTPS), DoQ: e.server.Addrs(wire.QUIC), DoHPlain: e.server.PlainAddrs(),
		Queries: stats.Queries, Connections: stats.Open, Refused: stats.Refused, Evicted: stats.Evicted,
	}
}
