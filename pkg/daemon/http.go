package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
)

// web is the listener of the http section. Without one, it does nothing.
type web struct {
	listener net.Listener
	server   *http.Server // nil until it serves
	token    atomic.Pointer[token]
}

// bindHTTP needs the privileges that the address and the token's file may ask for.
func (d *Daemon) bindHTTP(cfg *config.Config) (err error) {
	addr := cfg.HTTP.Listen
	if !addr.IsValid() {
		return nil
	}
	network := "tcp"
	if addr.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would open IPv6 too
	}
	if d.web.listener, err = net.Listen(network, addr.String()); err != nil {
		return fmt.Errorf("http.listen: %w (choose an address of this host, and a port that is free)", err)
	}
	t, err := loadToken(cfg)
	if err == nil {
		d.web.token.Store(t)
		d.warn(t.warnings())
	}
	return err
}

// httpAddr returns the address that http.listen has bound, or the zero value.
func (d *Daemon) httpAddr() netip.AddrPort {
	if d.web.listener == nil {
		return netip.AddrPort{}
	}
	return d.web.listener.Addr().(*net.TCPAddr).AddrPort()
}

// serveHTTP returns at once. It is for when DNS is served and the privileges are
// gone; until then, requests wait. Readiness ends with ctx.
func (d *Daemon) serveHTTP(ctx context.Context) {
	w := &d.web
	if w.listener == nil {
		return
	}
	w.server = api.NewWebServer(d.engine, apiDaemon{d}, api.WebOptions{
		Token: func() string { return w.token.Load().secret },
		Ready: func() error { return d.readiness(ctx) },
	})
	w.server.ErrorLog = slog.NewLogLogger(d.log.Handler(), slog.LevelWarn)
	go func() {
		if err := w.server.Serve(w.listener); !errors.Is(err, http.ErrServerClosed) {
			d.log.Error("http.listen has failed; DNS is still served", "cause", err)
		}
	}()
	d.log.Info("serving the dashboard", "url", fmt.Sprintf("http://%s/", d.httpAddr()), "token_file", w.token.Load().file)
}

func (d *Daemon) readiness(ctx context.Context) error {
	if ctx.Err() != nil {
		return errors.New("stopping")
	}
	select {
	case <-d.engine.Disk.Loaded():
		return nil
	default:
		return errors.New("loading the cache from disk")
	}
}

// reloadToken only warns, since the file may be out of reach once privileges are dropped.
func (w *web) reloadToken(cfg *config.Config) (warnings []string) {
	if w.listener == nil {
		return nil
	}
	t, err := loadToken(cfg)
	if err != nil {
		return []string{fmt.Sprintf("the old token stays in force: %v", err)}
	}
	w.token.Store(t)
	return t.warnings()
}

func (w *web) close() {
	if w.listener != nil {
		w.listener.Close()
	}
}

func (d *Daemon) httpStatus() *control.HTTPStatus {
	if d.web.listener == nil {
		return nil
	}
	return &control.HTTPStatus{Listen: d.httpAddr(), TokenFile: d.web.token.Load().file}
}
