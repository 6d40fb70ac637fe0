package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/dashboard"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/metrics"
)

// Bounds on what a client over TCP may hold.
const (
	strangerPatience = 30 * time.Second // for a request and its reply, without the token
	transferPatience = 10 * time.Minute // with it
	maxHeaderBytes   = 16 << 10
	maxConnections   = 512
	maxPerAddress    = 64
)

var securityHeaders = map[string]string{
	// With Trusted Types and no policy for them, the browser refuses to parse any string as HTML.
	"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
	"Cross-Origin-Resource-Policy": "same-origin",
	"X-Content-Type-Options":       "nosniff",
	"Referrer-Policy":              "no-referrer",
	"Cache-Control":                "no-store",
}

// A Site is what only the daemon can tell the server of http.listen.
type Site struct {
	Token func() string // the bearer token in force
	Ready func() error  // why queries should go elsewhere for now, or nil
}

// NewSiteServer returns the server of http.listen: the API behind a token, and
// the dashboard's files, the metrics and the health checks without one.
func NewSiteServer(e *engine.Engine, daemon Daemon, site Site) *http.Server {
	server := NewServer(e, daemon)
	mux := http.NewServeMux()
	mux.Handle("/api/", site.guard(server.Handler))
	mux.Handle("/metrics", readOnly(metrics.Handler(e.Telemetry())))
	mux.Handle("/healthz", readOnly(healthCheck(func() error { return nil })))
	mux.Handle("/readyz", readOnly(healthCheck(site.Ready)))
	mux.Handle("/", readOnly(dashboard.Handler()))
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for key, value := range securityHeaders {
			w.Header().Set(key, value)
		}
		mux.ServeHTTP(w, r)
	})
	server.ReadTimeout, server.WriteTimeout, server.MaxHeaderBytes = strangerPatience, strangerPatience, maxHeaderBytes
	server.ConnState = (&census{byAddress: map[netip.Addr]int{}}).track
	return server
}

func readOnly(next http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /", next)
	return mux
}

func healthCheck(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	}
}

func (s Site) guard(api http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !hasToken(r, s.Token()):
			w.Header().Set("WWW-Authenticate", `Bearer realm="shortstop"`)
			turnAway(w, http.StatusUnauthorized, "the token is missing or wrong (`shortstop status` names its file)")
		case isCrossOrigin(r):
			turnAway(w, http.StatusForbidden, "another site's page may not call the API")
		default:
			conn, deadline := http.NewResponseController(w), time.Now().Add(transferPatience)
			_ = conn.SetWriteDeadline(deadline) // if it fails, the shorter one stays
			// Without a body, a read deadline would only cut the live log off.
			if r.ContentLength != 0 {
				_ = conn.SetReadDeadline(deadline)
			}
			api.ServeHTTP(w, r)
		}
	}
}

// turnAway does not wait for the request's body.
func turnAway(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Connection", "close")
	writeJSON(w, status, control.Error{Message: reason})
}

// hasToken compares hashes, so that its time does not even depend on how the lengths differ.
func hasToken(r *http.Request, token string) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(strings.TrimSpace(given))), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer") && token != ""
}

// isCrossOrigin is http.CrossOriginProtection's check, but for GET too. It is a
// second lock, for a proxy that adds the token by itself.
func isCrossOrigin(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := r.Header.Get("Origin")
	parsed, err := url.Parse(origin)
	return origin != "" && (err != nil || parsed.Host != r.Host)
}

// A census closes connections past the limits, so that HTTP can't use up the
// descriptors that DNS needs, nor one client lock out the health checks.
type census struct {
	mu        sync.Mutex
	total     int
	byAddress map[netip.Addr]int
}

func (c *census) track(conn net.Conn, state http.ConnState) {
	if state != http.StateNew && state != http.StateClosed {
		return
	}
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	addr := remote.AddrPort().Addr()
	c.mu.Lock()
	defer c.mu.Unlock()
	if state == http.StateClosed {
		c.total--
		if c.byAddress[addr]--; c.byAddress[addr] == 0 {
			delete(c.byAddress, addr)
		}
		return
	}
	c.total++
	if c.byAddress[addr]++; c.total > maxConnections || c.byAddress[addr] > maxPerAddress {
		conn.Close()
	}
}
