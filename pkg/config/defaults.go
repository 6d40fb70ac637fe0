package config

import (
	"cmp"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"time"
)

const (
	dnsPort   = 53
	tlsPort   = 853
	httpsPort = 443
)

var defaultIP = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Default returns the configuration that runs when there is no file.
func Default() *Config {
	stateDir, controlSocket := defaultPaths(os.Geteuid())
	return &Config{
		Listen:         []netip.AddrPort{netip.AddrPortFrom(defaultIP, dnsPort)},
		Allow:          defaultAllow(),
		Denied:         "drop",
		Timeout:        5 * time.Second,
		EDNSBufferSize: 1232,
		MaxUDPSize:     4096,
		TCPTimeout:     10 * time.Second,
		TCPForkLimit:   64,
		TCPPerIPLimit:  4,
		MaxInflight:    4096,
		NonRecursive:   "refuse",
		SpecialZones:   true,

		UpstreamIPv4:      true,
		UpstreamIPv6:      true,
		QNameMinimisation: true,
		DNSSEC:            true,
		DNSSECRejectBogus: true,
		BuiltinAnchors:    true,
		AggressiveNSEC:    true,
		TimeServers:       []string{"pool.ntp.org."},
		UpstreamLimit:     UpstreamLimit{Adaptive: true},
		ECS:               ECS{IPv4Prefix: 24, IPv6Prefix: 56},

		StateDir:      stateDir,
		ControlSocket: controlSocket,
		LogLevel:      slog.LevelInfo,
		LogFormat:     "text",
		Ndots:         defaultNdots,

		Cache: Cache{
			Size:   128 << 20,
			MinTTL: 30 * time.Second, MaxTTL: 24 * time.Hour, MaxNegativeTTL: 5 * time.Minute,
			Prefetch: true, StaleMax: 24 * time.Hour, StaleAfter: 1800 * time.Millisecond,
			Persist: true, CompactThreshold: 0.5, CompactInterval: time.Hour,
		},
		RateLimit: RateLimit{
			Enabled: true, QueriesPerSecond: 50, Burst: 100,
			Exempt:     []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
			MaxBuckets: 50000, CleanupInterval: 15 * time.Second, WhenFull: "share",
			IPv4Prefix: 32, IPv6Prefix: 128,
		},
		XDP:       XDP{Mode: "auto", CacheEntries: 131072, PinDir: "/sys/fs/bpf/shortstop", Linger: time.Minute},
		Scripting: Scripting{CacheTTL: time.Minute, ScriptCacheTTL: 5 * time.Minute, Timeout: 50 * time.Millisecond},
		Blocking:  Blocking{Response: "nxdomain", Refresh: 24 * time.Hour},
		TLS:       TLS{MaxConnections: 4096},
		Stats:     Stats{Retention: 720 * time.Hour},
	}
}

// NewGroup returns a group of servers with the default settings and c's timeout.
func (c *Config) NewGroup(servers ...Server) Group {
	group := newGroup()
	group.Servers, group.Timeout = servers, c.Timeout
	return group
}

func newGroup() Group { return Group{Retries: 2, Verify: true, Strategy: "ordered", Cache: true} }

func defaultAllow() []AccessRule {
	var rules []AccessRule
	for _, prefix := range []string{
		"127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "169.254.0.0/16",
		"::1/128", "fc00::/7", "fe80::/10",
	} {
		rules = append(rules, AccessRule{Prefix: netip.MustParsePrefix(prefix)})
	}
	return rules
}

// defaultPaths follows the XDG base directory rules for all but root.
func defaultPaths(uid int) (stateDir, controlSocket string) {
	if uid == 0 {
		return "/var/lib/shortstop", "/run/shortstop/control.sock"
	}
	switch state, home := os.Getenv("XDG_STATE_HOME"), os.Getenv("HOME"); {
	case filepath.IsAbs(state):
		stateDir = filepath.Join(state, "shortstop")
	case filepath.IsAbs(home):
		stateDir = filepath.Join(home, ".local", "state", "shortstop")
	default:
		// A service account. A guessable folder under /tmp would let any user plant trust anchors.
		stateDir = "/var/lib/shortstop"
	}
	if runtime := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(runtime) {
		return stateDir, filepath.Join(runtime, "shortstop", "control.sock")
	}
	return stateDir, filepath.Join(stateDir, "control.sock")
}

// SetListen replaces Listen with addresses that count as configured.
func (c *Config) SetListen(addrs ...netip.AddrPort) {
	c.Listen, c.listenConfigured = addrs, true
}

// ListenConfigured reports whether an address to listen on was chosen, by the
// file, by SetListen or by changing Listen. A port alone chooses no address;
// Listen then holds 127.0.0.1 with that port.
func (c *Config) ListenConfigured() bool {
	return c.listenConfigured || len(c.Listen) != 1 || c.Listen[0].Addr() != defaultIP
}

// StateDirIsDefault reports whether StateDir is this user's default folder.
func (c *Config) StateDirIsDefault() bool {
	stateDir, _ := defaultPaths(os.Geteuid())
	return c.StateDir == stateDir
}

// CacheFile returns where the cache persists: Cache.Path or, by default,
// cache.db in StateDir.
func (c *Config) CacheFile() string {
	return cmp.Or(c.Cache.Path, filepath.Join(c.StateDir, "cache.db"))
}

// For search and ndots an empty or default value, once chosen, means something
// other than no value.
