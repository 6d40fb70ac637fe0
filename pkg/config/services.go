package config

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// TLS holds the settings of the encrypted listeners.
type TLS struct {
	CertFile       string           `json:"cert_file" as:"path"`
	KeyFile        string           `json:"key_file" as:"path"`
	DoT            []netip.AddrPort `json:"dot" as:"port 853"`
	DoH            []netip.AddrPort `json:"doh" as:"port 443"`
	DoQ            []netip.AddrPort `json:"doq" as:"port 853"`
	MaxConnections int              `json:"max_connections"`

	DoHPlain       []netip.AddrPort `json:"doh_plain" as:"port 80"` // DoH without TLS
	TrustedProxies []netip.Prefix   `json:"trusted_proxies"`        // whose X-Forwarded-For is believed
	ServerName     string           `json:"server_name"`            // a label before it is a client ID
}

// Enabled reports whether there is an encrypted listener.
func (t TLS) Enabled() bool { return len(t.DoT)+len(t.DoH)+len(t.DoQ) > 0 }

// QueryLog says where answers are logged.
type QueryLog struct {
	Enabled bool   `json:"enabled"`
	Path    string `json:"path" as:"path"`     // empty: standard error
	Dnstap  string `json:"dnstap" as:"dnstap"` // empty, "/path", "unix:/path" or "tcp://host:port"
}

// Stats holds the settings of the stored statistics.
type Stats struct {
	Retention time.Duration `json:"retention"`
}

// HTTP holds the settings of the listener for metrics, the dashboard and the API.
type HTTP struct {
	Listen    netip.AddrPort `json:"listen" as:"address"`  // the zero value: off
	TokenFile string         `json:"token_file" as:"path"` // empty: a token is made in StateDir
	// MetricsListen serves only the metrics and the health checks. The zero value: off.
	MetricsListen netip.AddrPort `json:"metrics_listen" as:"address"`
}

// SharedCache names the second cache level of a fleet.
type SharedCache struct {
	URL string `json:"url"` // empty: off. It may hold a password: print it through Redact
}

func (s SharedCache) check(f *findings) {
	if s.URL != "" && !isURLOf(s.URL, "redis", "rediss") {
		// Not quoted: in a broken URL there is no telling which part is the password.
		f.addf("cache.shared.url", "must be a redis:// or rediss:// URL with a host; percent-encode the punctuation of a password")
	}
}

func (d *decoder) dnstapTarget(text string) string {
	if path, ok := strings.CutPrefix(text, "unix:"); ok {
		return "unix:" + d.absolute(strings.TrimPrefix(path, "//"))
	}
	if text == "" || textfile.IsURL(text) {
		return text
	}
	return d.absolute(text)
}

func (c *Config) checkServices(f *findings) {
	checkListen(f, "tls.dot", c.TLS.DoT)
	checkListen(f, "tls.doh", c.TLS.DoH)
	checkListen(f, "tls.doq", c.TLS.DoQ)
	// DoT and DoQ may share an address: one is TCP, the other UDP.
	checkApart(f, "tls.dot", c.TLS.DoT, "listen", c.Listen)
	checkApart(f, "tls.doq", c.TLS.DoQ, "listen", c.Listen)
	checkApart(f, "tls.doh", c.TLS.DoH, "listen, tls.dot or tls.doq", slices.Concat(c.Listen, c.TLS.DoT, c.TLS.DoQ))
	if addr := c.HTTP.MetricsListen; addr.Port() != 0 && addr == c.HTTP.Listen {
		f.addf("http.metrics_listen", "http.listen has %s already, and serves the metrics too; choose another port", addr)
	}
	if c.TLS.Enabled() {
		checkPath(f, "tls.cert_file", c.TLS.CertFile)
		checkPath(f, "tls.key_file", c.TLS.KeyFile)
	}
	within(f, "tls.max_connections", c.TLS.MaxConnections, 1, maxCount)
	within(f, "stats.retention", c.Stats.Retention, 0, 100*year)
	if tap := c.QueryLog.Dnstap; textfile.IsURL(tap) {
		if address, isTCP := strings.CutPrefix(tap, "tcp://"); !isTCP || needPort(address) != nil {
			f.addf("query_log.dnstap", `%q is not a path, "unix:path" or "tcp://host:port"`, tap)
		}
	}
	if strings.Contains(c.User, ":") {
		f.addf("user", `%q has a colon; the group goes in "group"`, c.User)
	}
}

func checkApart(f *findings, list string, addrs []netip.AddrPort, otherList string, others []netip.AddrPort) {
	for i, addr := range addrs {
		if j := slices.IndexFunc(others, func(other netip.AddrPort) bool { return overlap(addr, other) }); j >= 0 && addr.Port() != 0 {
			f.addf(indexKey(list, i), "%s has %s already; choose another port", otherList, others[j])
		}
	}
}
