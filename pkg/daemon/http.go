package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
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

// maxTokenLen leaves room for the other headers of a request.
const maxTokenLen = 4096

// A token opens the API at http.listen.
type token struct{ secret, file string }

// loadToken reads http.token_file or, without that setting, the state folder's
// token, which it makes if there is none.
func loadToken(cfg *config.Config) (*token, error) {
	file := cfg.HTTP.TokenFile
	if file == "" {
		file = filepath.Join(cfg.StateDir, "http.token")
		if err := ensureToken(file); err != nil {
			return nil, fmt.Errorf("make a token for http.listen: %w (set http.token_file, or a state_dir that can be written)", err)
		}
	}
	if _, err := safefile.Resolve(file); err != nil {
		return nil, fmt.Errorf("http.token_file: %w", err)
	}
	text, err := textfile.Read(file, textfile.Small)
	if err != nil {
		return nil, fmt.Errorf("http.token_file: %w", err)
	}
	secret := strings.TrimSpace(string(text))
	if secret == "" || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, fmt.Errorf("http.token_file: %s must hold one word of printable ASCII, such as `openssl rand -hex 16` prints", file)
	}
	if len(secret) > maxTokenLen {
		return nil, fmt.Errorf("http.token_file: the token in %s is longer than %d characters", file, maxTokenLen)
	}
	return &token{secret, file}, nil
}

func ensureToken(file string) error {
	// The folder may be the daemon's user's, who must not make root read another file.
	if info, err := os.Lstat(file); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file", file)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o750); err != nil {
		return err
	}
	return safefile.WriteFile(file, 0o600, func(w io.Writer) error {
		_, err := fmt.Fprintln(w, rand.Text())
		return err
	})
}

func (t *token) warnings() []string {
	if len(t.secret) >= api.SafeTokenLen {
		return nil
	}
	return []string{fmt.Sprintf("http.token_file: the token in %s could be guessed; use at least %d random characters", t.file, api.SafeTokenLen)}
}
