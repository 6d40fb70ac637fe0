package api

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/metrics"
)

// Bounds on what a client over TCP may hold.
const (
	anonymousTimeout = 30 * time.Second // for a request and its reply, without the token
	maxHeaderBytes   = 16 << 10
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

// A WebOptions is what only the daemon can tell the server of http.listen.
type WebOptions struct {
	Token func() string // the bearer token in force; an empty one closes the API
	Ready func() error  // why queries should go elsewhere for now, or nil
}

// NewWebServer returns the server of http.listen: the API behind a token, and
// the dashboard's files, the metrics and the health checks without one.
func NewWebServer(e *engine.Engine, daemon Daemon, opts WebOptions) *http.Server {
	server := NewServer(e, daemon)
	mux := http.NewServeMux()
	mux.Handle("/api/", opts.requireToken(server.Handler))
	mux.Handle("/", readOnly(dashboard()))
	return withMonitoring(server, mux, e, opts.Ready)
}

// NewMetricsServer returns the server of http.metrics_listen. ready is as in WebOptions.
func NewMetricsServer(e *engine.Engine, ready func() error) *http.Server {
	server := &http.Server{ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout}
	limitConnections(server)
	return withMonitoring(server, http.NewServeMux(), e, ready)
}

// withMonitoring has server serve mux, the metrics and the health checks to clients over TCP.
func withMonitoring(server *http.Server, mux *http.ServeMux, e *engine.Engine, ready func() error) *http.Server {
	mux.Handle("/metrics", readOnly(metrics.Handler(e.Telemetry())))
	mux.Handle("/healthz", readOnly(healthCheck(func() error { return nil })))
	mux.Handle("/readyz", readOnly(readinessCheck(e, ready)))
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for key, value := range securityHeaders {
			w.Header().Set(key, value)
		}
		mux.ServeHTTP(w, r)
	})
	server.ReadTimeout, server.WriteTimeout, server.MaxHeaderBytes = anonymousTimeout, anonymousTimeout, maxHeaderBytes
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

func readinessCheck(e *engine.Engine, ready func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		upstream, err := strconv.ParseBool(cmp.Or(query.Get("upstream"), strconv.FormatBool(query.Has("upstream"))))
		if err != nil {
			http.Error(w, "upstream must be 1 or 0", http.StatusBadRequest)
			return
		}
		healthCheck(func() error {
			if err := ready(); err != nil || !upstream {
				return err
			}
			return cmp.Or(e.CheckUpstream(r.Context()), ready()) // a stop may have begun meanwhile
		})(w, r)
	}
}

func (s WebOptions) requireToken(api http.Handler) http.HandlerFunc {
	throttle := new(authThrottle)
	return func(w http.ResponseWriter, r *http.Request) {
		given, token := bearerToken(r), s.Token()
		right := isToken(given, token)
		switch wait := throttle.try(r.RemoteAddr, given != "" && !right); {
		case wait > 0 && (!right || len(token) < SafeTokenLen):
			w.Header().Set("Retry-After", strconv.Itoa(int(wait/time.Second)+1))
			reject(w, http.StatusTooManyRequests, "too many wrong tokens have come from this address; wait a minute")
		case !right:
			w.Header().Set("WWW-Authenticate", `Bearer realm="shortstop"`)
			reject(w, http.StatusUnauthorized, "the token is missing or wrong (`shortstop status` names its file)")
		case isCrossOrigin(r):
			reject(w, http.StatusForbidden, "another site's page may not call the API")
		default:
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTimeout)) // if it fails, the shorter one stays
			api.ServeHTTP(w, r)
		}
	}
}

// reject does not wait for the request's body.
func reject(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Connection", "close")
	writeJSON(w, status, control.Error{Message: reason})
}

func bearerToken(r *http.Request) string {
	if scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(given)
	}
	return ""
}

// isToken compares hashes, so that its time does not even depend on how the lengths differ.
func isToken(given, token string) bool {
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && token != ""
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

// The dashboard's files are served as they are written: there is no build step,
// and nothing comes from another host. They hold no data; the page gets all of
// that from the API, with the token that its user enters.
//
//go:embed static
var dashboardFiles embed.FS

func dashboard() http.Handler {
	static, _ := fs.Sub(dashboardFiles, "static") // fails only for a malformed name
	return http.FileServerFS(static)
}
