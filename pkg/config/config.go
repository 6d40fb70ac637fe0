// Package config reads, checks and writes shortstop's configuration.
//
// A Config from Default, Load or Parse is complete and valid: defaults are
// filled in, names are lower case and end in a dot, paths are absolute, and the
// keys of other systems are translated. A program that changes one afterwards
// calls Validate. docs/configuration.md describes every key.
package config

import (
	"log/slog"
	"net/netip"
	"time"
)

// Config holds every setting. Start from Default, not from the zero value.
//
// The json tags give the keys of the file. An "as" tag says that the field's
// strings are domain names, hosts, name patterns, paths or sources (a path or a URL).
type Config struct {
	Listen         []netip.AddrPort `json:"listen"` // UDP and TCP; see also ListenConfigured
	Allow          []AccessRule     `json:"allow"`
	Denied         string           `json:"denied"`  // "drop" or "refuse"; empty is "drop"
	Timeout        time.Duration    `json:"timeout"` // longest wait for one upstream server
	EDNSBufferSize Size             `json:"edns_buffer_size"`
	MaxUDPSize     Size             `json:"max_udp_size"`
	TCPTimeout     time.Duration    `json:"tcp_timeout"`
	TCPForkLimit   int              `json:"tcp_fork_limit"`
	TCPPerIPLimit  int              `json:"tcp_per_ip_limit"`
	MaxInflight    int              `json:"max_inflight"`
	NonRecursive   string           `json:"non_recursive"` // "refuse", "drop", "cache" or "resolve"
	HideTTL        bool             `json:"hide_ttl"`
	SpecialZones   bool             `json:"special_zones"`

	RootServers       []netip.AddrPort `json:"root_servers"` // none: the built-in ones, with priming
	OutgoingIP        []netip.Addr     `json:"outgoing_ip"`
	UpstreamIPv4      bool             `json:"upstream_ipv4"`
	UpstreamIPv6      bool             `json:"upstream_ipv6"`
	QueryLocalhost    bool             `json:"query_localhost"`
	QNameMinimisation bool             `json:"qname_minimisation"`

	UpstreamLimit UpstreamLimit `json:"upstream_limit"`
	ECS           ECS           `json:"ecs"`

	DNSSEC               bool     `json:"dnssec"`
	DNSSECRejectBogus    bool     `json:"dnssec_reject_bogus"`
	BuiltinAnchors       bool     `json:"builtin_anchors"` // loaded as false if TrustAnchors has one for "."
	TrustAnchors         []string `json:"trust_anchors"`   // DS or DNSKEY records
	InsecureZones        []string `json:"insecure_zones" as:"name"`
	AggressiveNSEC       bool     `json:"aggressive_nsec"`
	AggressiveNSECExcept []string `json:"aggressive_nsec_except" as:"name"`
	TimeServers          []string `json:"time_servers" as:"name"`

	StateDir      string     `json:"state_dir" as:"path"` // see also StateDirIsDefault
	ControlSocket string     `json:"control_socket" as:"path"`
	User          string     `json:"user"` // a name or a number; so is Group
	Group         string     `json:"group"`
	Chroot        string     `json:"chroot" as:"path"`
	LogLevel      slog.Level `json:"log_level"`
	LogFormat     string     `json:"log_format"` // "text" or "json"
	WatchFiles    bool       `json:"watch_files"`

	Cache     Cache     `json:"cache"`
	RateLimit RateLimit `json:"rate_limit"`
	XDP       XDP       `json:"xdp"`

	ForwardZones map[string]Group `json:"forward_zones"`
	ForwardRules []ForwardRule    `json:"forward_rules"`
	StubZones    map[string]Group `json:"stub_zones"`
	ResolvConf   string           `json:"resolv_conf" as:"path"` // its servers yield to ForwardZones["."]
	Search       []string         `json:"search" as:"name"`      // see also SearchConfigured
	Ndots        int              `json:"ndots"`                 // see also NdotsConfigured

	Zones                map[string]Zone `json:"zones"`
	LocalRecords         []string        `json:"local_records"`
	HostsFiles           []string        `json:"hosts_files" as:"path"`
	DHCPLeases           []LeaseFile     `json:"dhcp_leases"`
	ClientNames          ClientNames     `json:"client_names"`
	LocalRecordsOverride bool            `json:"local_records_override"`
	Scripting            Scripting       `json:"scripting"`

	Blocking         Blocking `json:"blocking"`
	RebindProtection bool     `json:"rebind_protection"`
	DNS64            DNS64    `json:"dns64"`

	Views []View `json:"views"`

	ProxyProtocol ProxyProtocol `json:"proxy_protocol"`

	TLS      TLS      `json:"tls"`
	QueryLog QueryLog `json:"query_log"`
	Stats    Stats    `json:"stats"`
	HTTP     HTTP     `json:"http"`

	// Warnings name the settings of the file that have no effect, for the log.
	Warnings []string `json:"-"`

	listenConfigured bool
	emptySearch      bool
	ndotsConfigured  bool
}

// Cache holds the settings of the daemon's cache.
type Cache struct {
	Size           Size          `json:"size"`
	MinTTL         time.Duration `json:"min_ttl"`
	MaxTTL         time.Duration `json:"max_ttl"`
	MaxNegativeTTL time.Duration `json:"max_negative_ttl"`
	DefaultTTL     time.Duration `json:"default_ttl"` // for a forwarder's denial that has no SOA
	Prefetch       bool          `json:"prefetch"`
	StaleMax       time.Duration `json:"stale_max"` // 0: never stale; Unlimited
	StaleAfter     time.Duration `json:"stale_after"`

	Rules map[string]CacheRule `json:"rules"` // by zone; the longest match decides

	Persist          bool          `json:"persist"`
	Path             string        `json:"path" as:"path"` // empty for the default place: use Config.CacheFile
	CompactThreshold float64       `json:"compact_threshold"`
	CompactInterval  time.Duration `json:"compact_interval"`

	Shared SharedCache `json:"shared"`
}

// Unlimited is the Cache.StaleMax that lets expired entries serve without limit.
const Unlimited = -time.Second

// RateLimit describes the token bucket that each client has for UDP.
type RateLimit struct {
	Enabled          bool           `json:"enabled"`
	QueriesPerSecond float64        `json:"queries_per_second"`
	Burst            int            `json:"burst"`
	Exempt           []netip.Prefix `json:"exempt"`
	MaxBuckets       int            `json:"max_buckets"`
	CleanupInterval  time.Duration  `json:"cleanup_interval"`
	WhenFull         string         `json:"when_full"` // "share" or "drop"
	IPv4Prefix       int            `json:"ipv4_prefix"`
	IPv6Prefix       int            `json:"ipv6_prefix"`
	Slip             int            `json:"slip"`
}

// UpstreamLimit bounds the load on the servers of other zones. Rates are in
// queries a second, and 0 is no limit.
type UpstreamLimit struct {
	Adaptive bool           `json:"adaptive"` // ask less at a time of servers that slow down or fail
	PerZone  int            `json:"per_zone"` // for each zone below a top-level domain
	Zones    map[string]int `json:"zones"`    // zone → its rate, in place of PerZone
}

// XDP holds the settings of the kernel's program.
type XDP struct {
	Interfaces   []string      `json:"interfaces"`
	Mode         string        `json:"mode"` // "auto", "native", "generic" or "off"
	CacheEntries int           `json:"cache_entries"`
	PinDir       string        `json:"pin_dir" as:"path"`
	Linger       time.Duration `json:"linger"`
}

// A Group is a set of upstream servers and the way to ask them. Config.NewGroup
// makes one with the defaults. The key use_tls is folded into each Server.
type Group struct {
	Servers    []Server      `json:"servers"`
	Timeout    time.Duration `json:"timeout"`
	Retries    int           `json:"retries"`
	ServerName string        `json:"server_name" as:"host"` // empty: each server's Host
	CAFile     string        `json:"cafile" as:"path"`
	CAPath     string        `json:"capath" as:"path"`
	Verify     bool          `json:"verify"`
	Strategy   string        `json:"strategy"` // "ordered", "round-robin", "fastest-response", "lowest-latency" or "parallel"
	First      bool          `json:"first"`
	Cache      bool          `json:"cache"`
	Validate   bool          `json:"validate"`
}

// A ForwardRule sends the names that it matches to a group.
type ForwardRule struct {
	Match string `json:"match" as:"pattern"` // "name." or "*.name."
	Group
}

// A Zone is local, authoritative data: a zone file or records, never both.
type Zone struct {
	File    string   `json:"file" as:"path"`
	Records []string `json:"records"` // one each, with names relative to the zone
	Missing string   `json:"missing"` // "nxdomain" or "nodata"
}

// Scripting holds the settings of Lua scripts.
type Scripting struct {
	Enabled        bool              `json:"enabled"`
	Subdomains     []string          `json:"subdomains" as:"name"`
	CacheTTL       time.Duration     `json:"cache_ttl"`
	ScriptCacheTTL time.Duration     `json:"script_cache_ttl"`
	Files          map[string]string `json:"files" as:"path"` // subdomain → Lua file
	Timeout        time.Duration     `json:"timeout"`
}

// An AccessRule allows or denies the clients of a prefix. The longest match decides.
type AccessRule struct {
	Prefix netip.Prefix
	Deny   bool
}

// String gives the form that the file uses.
func (r AccessRule) String() string {
	if r.Deny {
		return "!" + r.Prefix.String()
	}
	return r.Prefix.String()
}
