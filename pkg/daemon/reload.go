package daemon

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
)

// Reload puts in force the config that Options.LoadConfig returns, and reads
// anew the files that it names. After an error, the old config stays in force.
// The warnings name what has no effect, or none until a restart. Both are logged too.
func (d *Daemon) Reload() (warnings []string, err error) {
	result, err := apiDaemon{d}.Reload()
	return result.Warnings, err
}

// Reload is Daemon.Reload with the whole result.
func (c apiDaemon) Reload() (result control.Reloaded, err error) {
	d := c.Daemon
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return result, errors.New("the daemon has stopped")
	}
	if d.ran { // else the start is yet to say that we are ready
		d.opts.Supervisor.Reloading()
		defer func() { d.announceReady(err) }()
	}
	result, err = d.reload()
	d.recordReload(result, err)
	if err != nil {
		d.log.Error("reload failed; the old config stays in force", "cause", err)
		return control.Reloaded{}, fmt.Errorf("the old config stays in force:\n%w", err)
	}
	d.warn(result.Warnings)
	d.log.Info("config reloaded", "changed", strings.Join(slices.Concat(result.Changed, result.Files), ", "), "flushed", result.Flushed, "hash", d.configStatus.Load().Hash)
	return result, nil
}

func (d *Daemon) recordReload(result control.Reloaded, err error) {
	status := *d.configStatus.Load()
	status.LastReload = &control.ReloadResult{Time: time.Now(), OK: err == nil}
	if err != nil {
		status.LastReload.Error = err.Error()
	} else {
		status.Hash, status.Loaded, status.NeedsRestart = config.Hash(d.asServed(d.engine.Config())), status.LastReload.Time, result.NeedsRestart
	}
	d.configStatus.Store(&status)
}

// asServed gives cfg the encrypted and the proxies' addresses that are bound, which keepRestartOnly leaves alone.
func (d *Daemon) asServed(cfg *config.Config) *config.Config {
	served, first := *cfg, &d.initial.TLS
	served.TLS.DoT, served.TLS.DoH, served.TLS.DoQ = first.DoT, first.DoH, first.DoQ
	served.TLS.DoHPlain, served.ProxyProtocol.Listen = first.DoHPlain, d.initial.ProxyProtocol.Listen
	return &served
}

func (d *Daemon) reload() (result control.Reloaded, err error) {
	old := d.engine.Config()
	d.lastRead = fileVersions{theConfig: d.versionOf(theConfig)}
	d.lastRead.addInputs(old)
	loaded := d.initial
	if d.opts.LoadConfig != nil {
		if loaded, err = d.opts.LoadConfig(); err != nil {
			return result, err
		}
	}
	if err := loaded.Validate(); err != nil {
		return result, err
	}
	d.lastRead.addInputs(loaded) // if one of them fails the reload, its repair is a change too
	cfg, held := keepRestartOnly(*loaded, d.initial)
	// The steps that can be taken back are first.
	if err := d.encrypted.configure(cfg); err != nil {
		return result, err
	}
	if err := d.xdp.check(cfg); err != nil {
		return result, errors.Join(err, d.encrypted.configure(old))
	}
	done, err := d.engine.Reload(cfg)
	if err != nil {
		return result, errors.Join(err, d.encrypted.configure(old))
	}
	kernelErr := d.xdp.configure(cfg)
	d.gate.SetPolicy(admitPolicy(cfg))
	d.server.SetLimits(cfg.TCPTimeout, cfg.TCPForkLimit, cfg.TCPPerIPLimit)
	d.followLogLevel(cfg)
	result.Changed, result.NeedsRestart = config.ChangedKeys(d.asServed(old), d.asServed(cfg)), held
	result.Files, result.Flushed = done.Files, done.Steps+done.Answers
	result.Warnings = slices.Clone(cfg.Warnings)
	for _, key := range held {
		result.Warnings = append(result.Warnings, key+": the new value takes effect at the next restart")
	}
	if kernelErr != nil {
		result.Warnings = append(result.Warnings, "the kernel keeps its old rules for clients: "+kernelErr.Error())
	}
	result.Warnings = slices.Concat(result.Warnings, d.web.reloadToken(cfg), d.xdp.updateDevices(cfg.XDP.Interfaces))
	return result, nil
}

// keepRestartOnly gives cfg the values of first that only a restart changes, and
// lists the keys that differed.
func keepRestartOnly(cfg config.Config, first *config.Config) (_ *config.Config, held []string) {
	for _, setting := range []struct {
		key     string
		differs bool
	}{
		{"listen", !slices.Equal(cfg.Listen, first.Listen)},
		{"tls.dot", !slices.Equal(cfg.TLS.DoT, first.TLS.DoT)},
		{"tls.doh", !slices.Equal(cfg.TLS.DoH, first.TLS.DoH)},
		{"tls.doq", !slices.Equal(cfg.TLS.DoQ, first.TLS.DoQ)},
		{"tls.doh_plain", !slices.Equal(cfg.TLS.DoHPlain, first.TLS.DoHPlain)},
		{"proxy_protocol.listen", !slices.Equal(cfg.ProxyProtocol.Listen, first.ProxyProtocol.Listen)},
		{"max_udp_size", keep(&cfg.MaxUDPSize, first.MaxUDPSize)},
		{"state_dir", keep(&cfg.StateDir, first.StateDir)},
		{"control_socket", keep(&cfg.ControlSocket, first.ControlSocket)},
		{"http.listen", keep(&cfg.HTTP.Listen, first.HTTP.Listen)},
		{"http.metrics_listen", keep(&cfg.HTTP.MetricsListen, first.HTTP.MetricsListen)},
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
			held = append(held, setting.key)
		}
	}
	cfg.Listen = first.Listen
	return &cfg, held
}

// keep sets a setting back, and reports whether that changed it.
func keep[T comparable](setting *T, old T) bool {
	differs := *setting != old
	*setting = old
	return differs
}
