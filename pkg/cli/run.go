package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/daemon"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// gcPercent is the garbage collector's headroom unless GOGC is set. The cache
// holds no pointers, so a cycle is cheap, and Go's 100 would double the cache's cost in memory.
const gcPercent = 25

const (
	logBacklog      = 1 << 20         // bytes of log that wait for a slow reader
	logFlushTimeout = 2 * time.Second // for that reader, at the end
)

// runFlags are laid over the config at start and at every reload.
type runFlags struct{ listen, xdp, forward []string }

func (a *app) runCommand() *cobra.Command {
	var flags runFlags
	cmd := a.command(spec{
		use: "run",
		help: `Run the resolver in the foreground

SIGHUP reloads the config. SIGINT detaches the XDP program and exits. SIGTERM
exits and leaves the kernel answering from its cache for xdp.linger.`,
		example: "run --listen 127.0.0.1:5353\nrun --xdp eth0 --forward 192.0.2.53",
		run:     func(ctx context.Context, _ []string) error { return a.run(ctx, flags) },
	})
	cmd.Flags().StringSliceVar(&flags.listen, "listen", nil, "listen on `ADDR` in place of the config's addresses (repeatable)")
	cmd.Flags().StringSliceVar(&flags.xdp, "xdp", nil, "attach to `IFACE`, and listen on its addresses if none is configured (repeatable)")
	cmd.Flags().StringSliceVar(&flags.forward, "forward", nil, "forward to `SERVER` in place of iterating from the root (repeatable)")
	return cmd
}

func (a *app) run(ctx context.Context, flags runFlags) error {
	// Before all else, so that an early SIGHUP does not end the process.
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	defer signal.Stop(signals)
	signal.Ignore(syscall.SIGPIPE) // the log's reader may go away

	sockets, err := process.InheritedSockets()
	if err != nil {
		return err
	}
	path, err := config.Find(a.configFlag) // once: a file that has gone must fail a reload, not bring the defaults
	if err != nil {
		return err
	}
	file := configFile{path: path}
	load := func() (*config.Config, error) {
		cfg, err := file.load()
		if err != nil {
			return nil, err
		}
		return cfg, flags.apply(cfg)
	}
	cfg, err := load()
	if err != nil {
		return err
	}
	if err := file.hold(cfg); err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	level := new(slog.LevelVar)
	backlog := logging.NewWriter(a.stderr, logBacklog, func(lines uint64) {
		newLogger(a.stderr, cfg.LogFormat, nil).Warn("the log's reader was too slow, and lines were dropped", "lines", lines)
	})
	defer backlog.Close(logFlushTimeout)
	log := newLogger(backlog, cfg.LogFormat, level)
	notifier := process.NewNotifier(log)
	d, err := daemon.New(cfg, daemon.Options{Logger: log, LogLevel: level, LoadConfig: load, StatConfig: file.stat, Sockets: sockets, Supervisor: notifier})
	if err != nil {
		return err
	}
	defer serveLocator(path, cfg.ControlSocket)()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go handleSignals(ctx, signals, d, stop)
	go notifier.Watch(ctx, d.CheckAlive)
	return d.Run(ctx)
}

func handleSignals(ctx context.Context, signals chan os.Signal, d *daemon.Daemon, stop context.CancelCauseFunc) {
	defer signal.Stop(signals) // so that a second signal ends the process at once
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case received := <-signals:
			switch received {
			case syscall.SIGHUP:
				_, _ = d.Reload() // it logs its outcome
			case syscall.SIGTERM:
				stop(fmt.Errorf("SIGTERM: %w", daemon.ErrLinger))
			default:
				stop(fmt.Errorf("signal: %v", received))
			}
		}
	}
}

func newLogger(w io.Writer, format string, level slog.Leveler) *slog.Logger {
	opts := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

func (f runFlags) apply(cfg *config.Config) error {
	if err := f.applyListen(cfg); err != nil {
		return err
	}
	for _, device := range f.xdp {
		if cfg.XDP.Mode == "off" {
			cfg.Warnings = append(cfg.Warnings, fmt.Sprintf(`--xdp %s attaches nothing while xdp.mode is "off"`, device))
		} else if !slices.Contains(cfg.XDP.Interfaces, device) {
			cfg.XDP.Interfaces = append(cfg.XDP.Interfaces, device)
		}
	}
	return f.applyForward(cfg)
}

func (f runFlags) applyListen(cfg *config.Config) error {
	port := cfg.Listen[0].Port()
	var addrs []netip.AddrPort
	for _, text := range f.listen {
		addr, err := parseListen(text, port)
		if err != nil {
			return err
		}
		addrs = append(addrs, addr)
	}
	if addrs == nil && f.xdp != nil && !cfg.ListenConfigured() {
		addrs = slices.Clone(cfg.Listen)
		for _, device := range f.xdp {
			found, err := addressesOf(device)
			if err != nil {
				return fmt.Errorf("--xdp %s: %w (`ip link` lists the devices)", device, err)
			}
			for _, addr := range found {
				if own := netip.AddrPortFrom(addr, port); !slices.Contains(addrs, own) {
					addrs = append(addrs, own)
				}
			}
		}
	}
	if addrs != nil {
		cfg.SetListen(addrs...)
	}
	return nil
}

// parseListen reads an address with or without a port; ":port" is every IPv4 address.
func parseListen(text string, port uint16) (netip.AddrPort, error) {
	if addr, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil {
		return netip.AddrPortFrom(addr, port), nil
	}
	for _, host := range []string{"", "0.0.0.0"} {
		if addr, err := netip.ParseAddrPort(host + text); err == nil {
			return addr, nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("--listen %q: not an address such as 127.0.0.1:5353 or [::1]:53", text)
}

// addressesOf leaves out link-local addresses, which every device has and no client is given.
func addressesOf(device string) (addrs []netip.Addr, err error) {
	nic, err := net.InterfaceByName(device)
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err) // without "route ip+net"
	}
	assigned, err := nic.Addrs()
	for _, one := range assigned {
		if prefix, err := netip.ParsePrefix(one.String()); err == nil && (prefix.Addr().Is4() || !prefix.Addr().IsLinkLocalUnicast()) {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs, err
}

// applyForward keeps the other settings of a group that the config has for ".".
func (f runFlags) applyForward(cfg *config.Config) error {
	if f.forward == nil {
		return nil
	}
	group, ok := cfg.ForwardZones["."]
	if !ok {
		group = cfg.NewGroup()
		group.Validate = len(cfg.TrustAnchors) > 0 // as the file's default for "." would be
	}
	group.Servers = nil
	for _, text := range f.forward {
		server, err := config.ParseServer(text)
		if err != nil {
			return fmt.Errorf("--forward: %w", err)
		}
		group.Servers = append(group.Servers, server)
	}
	if cfg.ForwardZones == nil {
		cfg.ForwardZones = map[string]config.Group{}
	}
	cfg.ForwardZones["."] = group
	return nil
}
