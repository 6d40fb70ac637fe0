package daemon

import (
	"errors"
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
)

// Reload puts in force the config that Options.LoadConfig returns, and reads
// anew the files that it names. After an error, the old config stays in force.
// The warnings name what has no effect, or none until a restart. Both are logged too.
func (d *Daemon) Reload() (warnings []string, err error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return nil, errors.New("the daemon has stopped")
	}
	if d.ran { // else the start is yet to say that we are ready
		d.opts.Supervisor.Reloading()
		defer func() { d.announceReady(err) }()
	}
	if warnings, err = d.reload(); err != nil {
		d.log.Error("reload failed; the old config stays in force", "cause", err)
		return nil, fmt.Errorf("the old config stays in force:\n%w", err)
	}
	d.warn(warnings)
	d.log.Info("config reloaded")
	return warnings, nil
}

func (d *Daemon) reload() (warnings []string, err error) {
	old := d.engine.Config()
	loaded := d.initial
	if d.opts.LoadConfig != nil {
		if loaded, err = d.opts.LoadConfig(); err != nil {
			return nil, err
		}
	}
	if err := loaded.Validate(); err != nil {
		return nil, err
	}
	cfg, held := keepRestartOnly(*loaded, d.initial)
	// The steps that can be taken back are first.
	if err := d.encrypted.configure(cfg); err != nil {
		return nil, err
	}
	if err := d.xdp.configure(cfg); err != nil {
		return nil, errors.Join(err, d.encrypted.configure(old))
	}
	if _, err := d.engine.Reload(cfg); err != nil {
		return nil, errors.Join(err, d.xdp.configure(old), d.encrypted.configure(old))
	}
	d.gate.SetPolicy(admitPolicy(cfg))
	d.server.SetLimits(cfg.TCPTimeout, cfg.TCPForkLimit, cfg.TCPPerIPLimit)
	d.followLogLevel(cfg)
	return slices.Concat(cfg.Warnings, held, d.web.reloadToken(cfg), d.xdp.updateDevices(cfg.XDP.Interfaces)), nil
}

// keepRestartOnly gives cfg the values of first that only a restart changes, and
// warns of each that differed.
func keepRestartOnly(cfg config.Config, first *config.Config) (_ *config.Config, warnings []string) {
	for _, setting := range []struct {
		key     string
		differs bool
	}{
		{"listen", !slices.Equal(cfg.Listen, first.Listen)},
		{"tls.dot", !slices.Equal(cfg.TLS.DoT, first.TLS.DoT)},
		{"tls.doh", !slices.Equal(cfg.TLS.DoH, first.TLS.DoH)},
		{"tls.doq", !slices.Equal(cfg.TLS.DoQ, first.TLS.DoQ)},
		{"max_udp_size", keep(&cfg.MaxUDPSize, first.MaxUDPSize)},
		{"state_dir", keep(&cfg.StateDir, first.StateDir)},
		{"control_socket", keep(&cfg.ControlSocket, first.ControlSocket)},
		{"http.listen", keep(&cfg.HTTP.Listen, first.HTTP.Listen)},
		{"user", keep(&cfg.User, first.User)},
		{"group", keep(&cfg.Group, first.Group)},
		{"chroot", keep(&cfg.Chroot, first.Chroot)},
		{"log_format", keep(&cfg.LogFormat, first.LogFormat)},
		{"cache.persist", keep(&cfg.Cache.Persist, first.Cache.Persist)},
		{"cache.path", keep(&cfg.Cache.Path, first.Cache.Path)},
		{"cache.compact_threshold", keep(&cfg.Cache.CompactThreshold, first.Cache.CompactThreshold)},
		{"cache.compact_interval", keep(&cfg.Cache.CompactInterval, first.Cache.CompactInterval)},
		{"xdp.mode", keep(&cfg.XDP.Mode, first.XDP.Mode)},
		{"xdp.cache_entries", keep(&cfg.XDP.CacheEntries, first.XDP.CacheEntries)},
		{"xdp.pin_dir", keep(&cfg.XDP.PinDir, first.XDP.PinDir)},
		{"xdp.linger", keep(&cfg.XDP.Linger, first.XDP.Linger)},
		// It may not invite datagrams longer than the listeners read.
		{"edns_buffer_size", keep(&cfg.EDNSBufferSize, min(cfg.EDNSBufferSize, first.MaxUDPSize))},
	} {
		if setting.differs {
			warnings = append(warnings, setting.key+": the new value takes effect at the next restart")
		}
	}
	cfg.Listen = first.Listen
	return &cfg, warnings
}

// keep sets a setting back, and reports whether that changed it.
func keep[T comparable](setting *T, old T) bool {
	differs := *setting != old
	*setting = old
	return differs
}
