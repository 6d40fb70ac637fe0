// Package daemon runs shortstop inside a Go program.
//
// A [Daemon] is all that "shortstop run" is: listeners, the XDP program and the
// control socket around a resolver. A program that only wants answers calls
// [Lookup] or keeps a [Resolver], which need no socket, privilege or folder.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// ErrLinger is the cause with which to end Run's context to leave the kernel
// answering from its cache for xdp.linger. Any other end detaches the program.
var ErrLinger = errors.New("stopping, and leaving the kernel to answer")

const (
	// attachTimeout is how long clients wait at start for the XDP program.
	attachTimeout = 700 * time.Millisecond
	// stopTimeout is how long the control calls under way may hold up the end.
	stopTimeout = 3 * time.Second
)

// Options configures a Daemon. The zero value works.
type Options struct {
	// Logger takes the log; nil discards it.
	Logger *slog.Logger
	// LogLevel, if set, is kept at the config's log_level.
	LogLevel *slog.LevelVar
	// LoadConfig returns the config for a reload. If it is nil, a reload keeps
	// the settings and reads anew the files that they name.
	LoadConfig func() (*config.Config, error)
	// StatConfig describes the file that LoadConfig reads, for watch_files. If it
	// is nil, only the files that the config names are watched.
	StatConfig func() (fs.FileInfo, error)
	// Sockets, if there are any, are served in place of the config's listen
	// addresses. Each is a bound UDP or a listening TCP socket. New closes the files.
	Sockets []*os.File
	// Supervisor may be nil.
	Supervisor Supervisor
}

// A Daemon serves DNS. Its methods are safe for concurrent use.
type Daemon struct {
	opts    Options
	log     *slog.Logger
	initial *config.Config // the source of the settings that no reload changes
	started time.Time
	target  *process.Target // nil unless the config names a user, a group or a chroot

	gate   *admit.Gate
	server *listen.Server
	socket net.Listener // nil if the default place is unusable
	engine *engine.Engine
	xdp    *xdp

	encrypted encrypted
	web       web

	configStatus atomic.Pointer[control.ConfigStatus]

	changing sync.Mutex // held while starting, reloading and stopping
	ran      bool
	stopped  bool
	lastRead fileVersions // as of the start or the last reload, even a failed one
}

// New binds the addresses and the control socket, and opens the state folder.
// Call Run to serve and, at its end, to release them. cfg must not be changed afterwards.
func New(cfg *config.Config, opts Options) (_ *Daemon, err error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	opts.Supervisor = cmp.Or[Supervisor](opts.Supervisor, unsupervised{})
	d := &Daemon{opts: opts, log: orDiscard(opts.Logger), initial: cfg, started: time.Now(), gate: admit.New(admitPolicy(cfg))}
	d.configStatus.Store(&control.ConfigStatus{Hash: config.Hash(cfg), Loaded: d.started})
	d.lastRead = fileVersions{theConfig: d.versionOf(theConfig)}
	d.lastRead.addInputs(cfg)
	d.followLogLevel(cfg)
	d.warn(cfg.Warnings)
	if d.target, err = process.FindTarget(cfg.User, cfg.Group, cfg.Chroot); err != nil {
		return nil, err
	}
	// Binding comes first, so that a second instance fails before it touches anything.
	d.server, err = listen.Bind(listen.Options{
		Addrs: cfg.Listen, Sockets: opts.Sockets, ProxyAddrs: cfg.ProxyProtocol.Listen, MaxUDPSize: int(cfg.MaxUDPSize),
		TCPTimeout: cfg.TCPTimeout, TCPLimit: cfg.TCPForkLimit, TCPPerClient: cfg.TCPPerIPLimit,
		Gate: d.gate, Logger: d.log,
	})
	if err != nil {
		return nil, err
	}
	if err := d.bindEncrypted(cfg); err != nil {
		return nil, errors.Join(err, d.closeSockets())
	}
	if err := d.bindHTTP(cfg); err != nil {
		return nil, errors.Join(err, d.closeSockets())
	}
	if d.socket, err = openControlSocket(cfg.ControlSocket, d.log); err == nil {
		d.engine, err = engine.New(cfg, engine.Options{Access: engine.Serve, Logger: d.log, IsOwn: process.ListeningOn(slices.Concat(d.Addrs(), d.server.ProxyAddrs(), d.encrypted.addrs()))})
	}
	if err != nil {
		return nil, errors.Join(err, d.closeSockets())
	}
	d.warnOfMissingSockets(cfg)
	d.xdp = &xdp{listen: d.server.UDPAddrs(), engine: d.engine, log: d.log, cfg: cfg, failed: map[string]error{}}
	d.engine.Telemetry().OnInterval(d.xdp.sampler.setInterval)
	d.engine.Telemetry().AddSource(d.fillSnapshot)
	return d, nil
}

// Addrs returns the addresses that are bound: each for UDP and TCP, unless it is of Options.Sockets.
func (d *Daemon) Addrs() []netip.AddrPort { return d.server.Addrs() }

// Run serves until ctx ends, and then releases all that the Daemon holds. It
// returns nil after an orderly end. A Daemon runs only once.
//
// If the config names a user, a group or a chroot, Run enters them for the whole process, and for good.
func (d *Daemon) Run(ctx context.Context) error {
	d.changing.Lock()
	if d.ran {
		d.changing.Unlock()
		return errors.New("a daemon runs only once")
	}
	d.ran = true
	err := d.start()
	d.changing.Unlock()
	if err != nil {
		return errors.Join(err, d.xdp.detachFresh(), d.stop(true))
	}
	d.serveHTTP(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { d.watchFiles(ctx) })
	workers.Go(func() { d.logLimitedClients(ctx) })
	d.serveControl(ctx)
	cause := context.Cause(ctx)
	d.log.Info("stopping", "cause", cause)
	return d.stop(errors.Is(cause, ErrLinger))
}

// start attaches before it serves, so that whoever has had an answer may count
// on the kernel's part too. A slow driver does not keep clients waiting, though.
func (d *Daemon) start() error {
	serve := func() {
		d.server.Serve(d.engine.Front)
		d.encrypted.serve(d.engine.Front)
	}
	if d.target == nil {
		defer time.AfterFunc(attachTimeout, serve).Stop()
	} else {
		d.xdp.preload() // and no query is read with privileges
	}
	if err := d.xdp.start(); err != nil {
		return err
	}
	if err := d.dropPrivileges(); err != nil {
		return err
	}
	if d.target != nil {
		d.forgetUnreachable()
	}
	serve()
	d.log.Info("serving", "listen", fmt.Sprint(d.Addrs()), "version", process.Version())
	d.announceReady(nil)
	return nil
}

func (d *Daemon) serveControl(ctx context.Context) {
	if d.socket == nil {
		<-ctx.Done()
		return
	}
	server := api.NewServer(d.engine, apiDaemon{d})
	server.ErrorLog = slog.NewLogLogger(d.log.Handler(), slog.LevelWarn)
	go func() {
		if err := server.Serve(d.socket); ctx.Err() == nil {
			d.log.Error("the control socket has failed; DNS is still served", "cause", err)
		}
	}()
	<-ctx.Done()
	shutDown(server)
}

// shutDown lets the calls under way finish. It must not hold the lock that a reload takes.
func shutDown(server *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if server != nil && server.Shutdown(ctx) != nil {
		server.Close()
	}
}

func (d *Daemon) stop(linger bool) error {
	shutDown(d.web.api.server)
	shutDown(d.web.metrics.server)
	d.changing.Lock()
	defer d.changing.Unlock()
	d.stopped = true
	d.opts.Supervisor.Stopping()
	// The kernel's part goes last, so that it sees every flush.
	return errors.Join(d.closeSockets(), d.engine.Close(), d.xdp.stop(linger))
}

func (d *Daemon) closeSockets() error {
	d.web.close()
	if d.socket != nil {
		d.socket.Close()
	}
	return errors.Join(d.server.Close(), d.encrypted.close())
}

func (d *Daemon) followLogLevel(cfg *config.Config) {
	if d.opts.LogLevel != nil {
		d.opts.LogLevel.Set(cfg.LogLevel)
	}
}

func (d *Daemon) warn(warnings []string) {
	for _, warning := range warnings {
		d.log.Warn(warning)
	}
}

func orDiscard(log *slog.Logger) *slog.Logger { return cmp.Or(log, slog.New(slog.DiscardHandler)) }
