package control

import (
	"net/netip"
	"time"
)

// Status describes a running daemon. Its counters start with the daemon.
type Status struct {
	Version string           `json:"version"`
	PID     int              `json:"pid"`
	Started time.Time        `json:"started"`
	Listen  []netip.AddrPort `json:"listen"`
	XDP     XDPStatus        `json:"xdp"`
	Queries QueryCounts      `json:"queries"`
	Cache   CacheStatus      `json:"cache"`
	// LimitedClients lists those that were over their rate lately, the worst first.
	LimitedClients []LimitedClient `json:"limited_clients"`
	// Encrypted is nil without an encrypted listener.
	Encrypted *EncryptedStatus `json:"encrypted,omitempty"`
	// ProxyProtocol is nil without proxy_protocol.listen.
	ProxyProtocol *ProxyProtocolStatus `json:"proxy_protocol,omitempty"`
	// HTTP is nil without http.listen, and Fleet without cache.shared.url.
	HTTP  *HTTPStatus  `json:"http,omitempty"`
	Fleet *FleetStatus `json:"fleet,omitempty"`

	Upstreams  []Upstream  `json:"upstreams"`
	BlockLists []BlockList `json:"block_lists"`
	// Views lists those beside the default.
	Views []View `json:"views"`
	// NTAs lists the negative trust anchors in force.
	NTAs []NTA `json:"ntas"`
	// LimitedZones lists those whose servers were spared queries lately, the worst first.
	LimitedZones []LimitedZone `json:"limited_zones"`

	Config ConfigStatus `json:"config"`
	// MetricsListen is zero without http.metrics_listen.
	MetricsListen netip.AddrPort `json:"metrics_listen,omitzero"`
	// QueryTypes counts the answered queries, the kernel's included, by common
	// types and as "other". Under load these are estimates.
	QueryTypes map[string]uint64 `json:"query_types"`
}

// ConfigStatus describes the config in force.
type ConfigStatus struct {
	Hash   string    `json:"hash"`   // equal where the settings are
	Loaded time.Time `json:"loaded"` // at the start, or by the last reload that succeeded
	// NeedsRestart lists the keys whose new values are not in force.
	NeedsRestart []string `json:"needs_restart,omitempty"`
	// LastReload is nil before the first.
	LastReload *ReloadResult `json:"last_reload,omitempty"`
}

// A ReloadResult says how a reload ended.
type ReloadResult struct {
	Time  time.Time `json:"time"`
	OK    bool      `json:"ok"`
	Error string    `json:"error,omitempty"`
}

// A View is a group of clients with a policy of their own.
type View struct {
	Name      string `json:"name"`
	Prefixes  int    `json:"prefixes"`
	ClientIDs int    `json:"client_ids"`
}

// A LimitedZone is a zone in which new names have been refused in the last 10 s.
type LimitedZone struct {
	Zone string `json:"zone"`
	// Reason is "rate" (upstream_limit.per_zone or .zones), "slow" (upstream_limit.adaptive),
	// "failing" (no server answers) or "share" (of max_inflight).
	Reason  string `json:"reason"`
	Limit   int    `json:"limit"`   // queries a second for "rate", else queries at a time
	Waiting int    `json:"waiting"` // for its servers now
	Refused uint64 `json:"refused"`
}

// HTTPStatus says where the dashboard is, and what opens it.
type HTTPStatus struct {
	Listen    netip.AddrPort `json:"listen"`
	TokenFile string         `json:"token_file"` // empty while none could be made, and the API is closed
}

// FleetStatus describes the use of the shared cache.
type FleetStatus struct {
	Connected bool   `json:"connected"`
	Hits      uint64 `json:"hits"`
	Misses    uint64 `json:"misses"`
	Failures  uint64 `json:"failures"`
}

// An Upstream is one address of a forward or stub server. Its counters start anew when its group changes.
type Upstream struct {
	Group    string         `json:"group"`
	Server   string         `json:"server"`           // as configured
	Addr     netip.AddrPort `json:"address,omitzero"` // zero while a name has no address
	State    string         `json:"state"`            // "healthy", "failing" or "unusable"
	Millis   float64        `json:"rtt_ms"`           // 0 if never measured
	Queries  uint64         `json:"queries"`
	Failures uint64         `json:"failures"`
}

// A BlockList is a list or a response policy zone.
type BlockList struct {
	Source    string    `json:"source"`
	RPZ       bool      `json:"rpz"`
	Rules     int       `json:"rules"`
	Skipped   int       `json:"skipped"`            // lines that are no rule
	Refreshed time.Time `json:"refreshed,omitzero"` // zero if it has never loaded
	Error     string    `json:"error,omitempty"`    // of the last attempt
	Age       int64     `json:"age_seconds"`        // since Refreshed; 0 if it has never loaded
}

// A Switch turns a setting on or off until the next config load.
type Switch struct {
	Enabled *bool `json:"enabled"`
}

// A SwitchState is the value in force of a setting that has a Switch.
type SwitchState struct {
	Enabled bool   `json:"enabled"`
	Note    string `json:"note"` // says how long a change lasts
}

// ProxyProtocolStatus describes the listeners for proxies, and counts the datagrams and connections that they dropped.
type ProxyProtocolStatus struct {
	Listen    []netip.AddrPort `json:"listen"`
	Untrusted uint64           `json:"untrusted"` // from outside proxy_protocol.from
	Malformed uint64           `json:"malformed"` // with a damaged header, or none
}

// EncryptedStatus describes the listeners for DNS over TLS, HTTPS and QUIC.
type EncryptedStatus struct {
	DoT []netip.AddrPort `json:"dot,omitempty"`
	DoH []netip.AddrPort `json:"doh,omitempty"`
	DoQ []netip.AddrPort `json:"doq,omitempty"`
	// DoHPlain serves DoH without TLS.
	DoHPlain []netip.AddrPort `json:"doh_plain,omitempty"`

	Queries     uint64 `json:"queries"`
	Connections int    `json:"connections"` // open now
	Refused     uint64 `json:"refused"`     // new connections closed at a limit
	Evicted     uint64 `json:"evicted"`     // idle connections closed to make room
}

// XDPStatus describes the kernel's part. Without one, its counters are 0.
type XDPStatus struct {
	Active     bool        `json:"active"`           // the program is on at least one device
	Reason     string      `json:"reason,omitempty"` // why it is not, and the hint
	Interfaces []Interface `json:"interfaces"`

	Hits    uint64 `json:"hits"`
	Misses  uint64 `json:"misses"`  // queries that went up to the daemon
	Limited uint64 `json:"limited"` // over their client's rate
	Denied  uint64 `json:"denied"`  // outside the access list
	Entries int    `json:"entries"` // answers held now
	// Passed counts the packets that went up, by reason.
	Passed map[string]uint64 `json:"passed,omitempty"`
}

// An Interface is a network device that the daemon was asked to attach to.
type Interface struct {
	Name     string   `json:"name"`
	Mode     string   `json:"mode"`             // "native", "generic", or "userspace" if attaching failed
	Reason   string   `json:"reason,omitempty"` // why the mode is no faster one, and the hint
	Warnings []string `json:"warnings,omitempty"`
	Pinned   bool     `json:"pinned"` // the program outlives the daemon
}

// QueryCounts counts what reached the daemon itself.
type QueryCounts struct {
	UDP        uint64 `json:"udp"`
	TCP        uint64 `json:"tcp"`
	Hits       uint64 `json:"hits"`
	Misses     uint64 `json:"misses"`
	Limited    uint64 `json:"limited"`
	Denied     uint64 `json:"denied"`
	Prefetches uint64 `json:"prefetches"`
	Stale      uint64 `json:"stale"`    // answers made of expired data
	Failures   uint64 `json:"failures"` // resolutions that ended in SERVFAIL
	Dropped    uint64 `json:"dropped"`  // past max_inflight
	Panics     uint64 `json:"panics"`   // bugs that were caught; the log has them
	Inflight   int    `json:"inflight"` // resolutions under way now
	Bogus      uint64 `json:"bogus"`    // answers that failed validation
}

// CacheStatus says how full the daemon's cache is.
type CacheStatus struct {
	Entries int   `json:"entries"`
	Bytes   int64 `json:"bytes"`
	Size    int64 `json:"size"` // the bound on Bytes
	Warm    bool  `json:"warm"` // what was on disk has been loaded
}

// A LimitedClient is a client that has lost queries to its rate limit.
type LimitedClient struct {
	Prefix netip.Prefix `json:"prefix"`
	Drops  uint64       `json:"drops"`
	Name   string       `json:"name,omitempty"` // of a single address, if it has one
}

// An Attach asks for the XDP program on a device.
type Attach struct {
	Mode string `json:"mode,omitempty"` // "auto", "native" or "generic"; empty for xdp.mode
}

// Detached lists the devices that the program has left.
type Detached struct {
	Interfaces []string `json:"interfaces"`
}

// Reloaded is the result of a reload that succeeded.
type Reloaded struct {
	Warnings     []string `json:"warnings"`      // about settings that have no effect, or none until a restart
	Changed      []string `json:"changed"`       // the keys whose new values are in force
	NeedsRestart []string `json:"needs_restart"` // and those whose are not
	Files        []string `json:"files"`         // the lists, zones and scripts whose content had changed
	Flushed      int      `json:"flushed"`       // the cached entries that went
}
