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

// web is the listeners of the http section.
type web struct {
	api, metrics httpListener
	token        atomic.Pointer[token] // never nil while api is bound
}

// An httpListener does nothing unless it is bound.
type httpListener struct {
	key      string // of the config
	listener net.Listener
	server   *http.Server // nil until it serves
}

func (l *httpListener) bind(key string, addr netip.AddrPort) (err error) {
	if l.key = key; !addr.IsValid() {
		return nil
	}
	network := "tcp"
	if addr.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would open IPv6 too
	}
	if l.listener, err = net.Listen(network, addr.String()); err != nil {
		return fmt.Errorf("%s: %w (choose an address of this host, and a port that is free)", key, err)
	}
	return nil
}

// addr returns the address that is bound, or the zero value.
func (l *httpListener) addr() netip.AddrPort {
	if l.listener == nil {
		return netip.AddrPort{}
	}
	return l.listener.Addr().(*net.TCPAddr).AddrPort()
}

func (l *httpListener) serve(server *http.Server, log *slog.Logger) {
	l.server, server.ErrorLog = server, slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	go func() {
		if err := server.Serve(l.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error(l.key+" has failed; DNS is still served", "cause", err)
		}
	}()
}

// bindHTTP needs the privileges that the addresses and the token's file may ask for.
func (d *Daemon) bindHTTP(cfg *config.Config) error {
	w := &d.web
	err := errors.Join(w.api.bind("http.listen", cfg.HTTP.Listen), w.metrics.bind("http.metrics_listen", cfg.HTTP.MetricsListen))
	if err != nil || w.api.listener == nil {
		return err
	}
	if cfg.HTTP.TokenFile != "" { // a mistake of the config, unlike a full disk
		if _, err := loadToken(cfg); err != nil {
			return err
		}
	}
	w.token.Store(new(token))
	d.warn(w.reloadToken(cfg))
	return nil
}

// serveHTTP returns at once. It is for when DNS is served and the privileges are
// gone; until then, requests wait. Readiness ends with ctx.
func (d *Daemon) serveHTTP(ctx context.Context) {
	w, ready := &d.web, func() error { return d.readiness(ctx) }
	if w.api.listener != nil {
		opts := api.WebOptions{Token: func() string { return w.token.Load().secret }, Ready: ready}
		w.api.serve(api.NewWebServer(d.engine, apiDaemon{d}, opts), d.log)
		d.log.Info("serving the dashboard", "url", fmt.Sprintf("http://%s/", w.api.addr()), "token_file", w.token.Load().file)
	}
	if w.metrics.listener != nil {
		w.metrics.serve(api.NewMetricsServer(d.engine, ready), d.log)
		d.log.Info("serving the metrics", "url", fmt.Sprintf("http://%s/metrics", w.metrics.addr()))
	}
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
	if w.api.listener == nil {
		return nil
	}
	t, err := loadToken(cfg)
	if err != nil && w.token.Load().secret == "" {
		return []string{fmt.Sprintf("the API and the dashboard stay closed until a reload has a token: %v", err)}
	} else if err != nil {
		return []string{fmt.Sprintf("the old token stays in force: %v", err)}
	}
	w.token.Store(t)
	return t.warnings()
}

func (w *web) close() {
	for _, listener := range []net.Listener{w.api.listener, w.metrics.listener} {
		if listener != nil {
			listener.Close()
		}
	}
}

func (d *Daemon) httpStatus() *control.HTTPStatus {
	if d.web.api.listener == nil {
		return nil
	}
	return &control.HTTPStatus{Listen: d.web.api.addr(), TokenFile: d.web.token.Load().file}
}
