package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"syscall"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
)

// systemSocket is the default control socket of a daemon that root has started.
const systemSocket = "/run/shortstop/control.sock"

var errNoDaemon = errors.New("no daemon is running")

// A stateAccess says what a command takes from the state folder when no daemon runs.
type stateAccess struct {
	access  engine.Access
	data    bool // all of data.db; a mere look goes on without it
	cache   bool // cache.db
	changes bool // answers may change
}

var (
	noState      = stateAccess{access: engine.ReadOnly}
	readsData    = stateAccess{access: engine.ReadOnly, data: true}
	holdsData    = stateAccess{access: engine.Edit}
	changesData  = stateAccess{access: engine.Edit, changes: true}
	readsCache   = stateAccess{access: engine.Edit, cache: true}
	changesCache = stateAccess{access: engine.Edit, cache: true, changes: true}
)

func (a *app) loadConfig() (*config.Config, error) {
	path, err := config.Find(a.configFlag)
	if err != nil {
		return nil, err
	}
	return config.Load(path)
}

// findDaemon returns a client of the running daemon. If there is none, it
// returns errNoDaemon and the config.
func (a *app) findDaemon() (*control.Client, *config.Config, error) {
	client, cfg, configErr, err := a.reachDaemon()
	switch {
	case configErr == nil:
		return client, cfg, err
	case errors.Is(err, errNoDaemon):
		return nil, nil, configErr
	case err != nil:
		return nil, nil, errors.Join(configErr, err)
	}
	a.warn("the config does not load here, and the daemon runs on with the one that it has; see `shortstop config check`")
	return client, nil, nil
}

// reachDaemon dials whether or not the config loads: a mistake in it must not cut off a daemon that runs.
func (a *app) reachDaemon() (client *control.Client, cfg *config.Config, configErr, err error) {
	path, configErr := config.Find(a.configFlag)
	if configErr == nil {
		cfg, configErr = config.Load(path)
	}
	if configErr != nil {
		client, err = a.dialDespiteConfig(path)
		return client, nil, configErr, err
	}
	if client, err = dial(cfg); errors.Is(err, errNoDaemon) && path != "" {
		if located, err := dialLocated(path); err == nil { // a new control_socket waits for a restart
			return located, cfg, nil, nil
		}
	}
	return client, cfg, nil, err
}

// dial lets a user who has chosen no places of their own reach the system's daemon too.
func dial(cfg *config.Config) (*control.Client, error) {
	client, err := dialSocket(cfg.ControlSocket)
	if errors.Is(err, errNoDaemon) && cfg.StateDirIsDefault() && cfg.ControlSocket == config.Default().ControlSocket {
		if system, systemErr := dialSocket(systemSocket); !errors.Is(systemErr, errNoDaemon) {
			return system, systemErr
		}
	}
	return client, err
}

func dialSocket(path string) (*control.Client, error) {
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		return control.NewClient(path), conn.Close()
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("control socket %s: %w (run as root, or as a member of its group)", path, fs.ErrPermission)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EINVAL):
		return nil, fmt.Errorf("%w at %s (start one with `shortstop run`, or give the --config that it runs with)", errNoDaemon, path)
	}
	return nil, err
}

// askDaemon makes a call that only a running daemon can answer.
func askDaemon[T any](a *app, call func(*control.Client) (T, error)) (result T, err error) {
	client, _, err := a.findDaemon()
	if err != nil {
		return result, err
	}
	return call(client)
}

// ask makes a call of the daemon or, if none runs, of an engine of our own.
func ask[T any](a *app, n stateAccess, call func(*control.Client) (T, error)) (result T, err error) {
	err = a.do(n, func(client *control.Client) (err error) {
		result, err = call(client)
		return err
	})
	return result, err
}

// do is ask for a call without a result.
func (a *app) do(n stateAccess, call func(*control.Client) error) error {
	client, cfg, err := a.findDaemon()
	if errors.Is(err, errNoDaemon) {
		return a.doOffline(cfg, n, call)
	} else if err != nil {
		return err
	}
	return call(client)
}

func (a *app) doOffline(cfg *config.Config, n stateAccess, call func(*control.Client) error) error {
	if n.cache && !cfg.Cache.Persist {
		return fmt.Errorf("%w, and cache.persist is off, so there is no cache", errNoDaemon)
	}
	cfg.Cache.Persist = n.cache
	e, err := a.openEngine(cfg, n)
	if errors.Is(err, store.ErrLocked) {
		return fmt.Errorf("%w, but no daemon answers at %s (give the --config that it runs with, or try again)", err, cfg.ControlSocket)
	} else if err != nil {
		return err
	}
	<-e.Disk.Loaded()
	client, stop := api.InProcess(e)
	err = call(client)
	stop()
	if err := errors.Join(err, e.Close()); err != nil || !n.changes {
		return err
	}
	return a.detachLeftovers(cfg)
}

func (a *app) openEngine(cfg *config.Config, n stateAccess) (*engine.Engine, error) {
	if n.data { // else an empty list would pass for the truth
		if err := edit.Check(cfg); err != nil {
			return nil, err
		}
	}
	return engine.New(cfg, engine.Options{Access: n.access, Logger: a.offlineLogger()})
}

// detachLeftovers detaches what a stopped daemon has left answering, since no change can reach its cache.
func (a *app) detachLeftovers(cfg *config.Config) error {
	xdp := &cfg.XDP
	if _, err := os.ReadDir(xdp.PinDir); errors.Is(err, fs.ErrPermission) && len(xdp.Interfaces) > 0 && xdp.Linger > 0 {
		a.printMessage("warning: if the daemon stopped less than %v ago, the kernel still has the old answers; run `shortstop detach --all` as root", xdp.Linger)
	}
	devices, err := fastpath.DetachLeftovers(xdp.PinDir)
	for _, device := range devices {
		a.printMessage("detached from %s, where the kernel still gave the old answers", device)
	}
	return err
}

// offlineLogger shows the warnings of an engine of our own, without a log's times.
func (a *app) offlineLogger() *slog.Logger {
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{
		Level: slog.LevelWarn,
		ReplaceAttr: func(_ []string, attr slog.Attr) slog.Attr {
			if attr.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return attr
		},
	}))
}

// send is ask for a call that takes the content of a file.
func send[T any](a *app, n stateAccess, path string, call func(*control.Client, io.Reader) (T, error)) (T, error) {
	if path == stdio {
		// In "zone export | ... | zone import", the first command needs data.db until it writes.
		input := bufio.NewReader(a.stdin)
		_, _ = input.Peek(1) // the call meets any error again
		a.stdin = input
	}
	return ask(a, n, func(client *control.Client) (result T, err error) {
		err = a.readFile(path, func(content io.Reader) (err error) {
			result, err = call(client, content)
			return err
		})
		return result, err
	})
}
