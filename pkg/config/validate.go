package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	minWait      = time.Millisecond
	maxWait      = 10 * time.Minute
	maxTTL       = math.MaxInt32 * time.Second // RFC 2181 §8
	year         = 365 * 24 * time.Hour
	minCacheSize = 64 << 10
	maxCacheSize = 1 << 40
	maxCount     = 1 << 20 // of connections or resolutions: each holds a descriptor
	maxEntries   = 1 << 26 // of a map in the kernel
	maxRate      = 1e9     // buckets count in nanoseconds
)

var strategies = []string{"ordered", "round-robin", "fastest-response", "lowest-latency", "parallel"}

// Validate checks a Config that was made or changed in Go, and reports all its
// problems, each with its key. It changes nothing and opens no file.
func (c *Config) Validate() error {
	var errs []error
	for _, p := range c.check() {
		errs = append(errs, fmt.Errorf("%s: %s", p.key, p.text+p.otherAt("")))
	}
	return errors.Join(errs...)
}

func (c *Config) check() findings {
	f := &findings{}
	c.checkListeners(f)
	c.checkIteration(f)
	c.UpstreamLimit.check(f)
	c.ECS.check(f)
	c.checkGroups(f)
	c.checkLocalData(f)
	c.checkClientNames(f)
	c.Cache.check(f)
	c.RateLimit.check(f)
	c.XDP.check(f)
	c.Scripting.check(f)
	c.Blocking.check(f)
	c.DNS64.check(f)
	c.checkServices(f)
	c.checkProxies(f)
	oneOf(f, "log_format", c.LogFormat, "text", "json")
	c.checkViews(f)
	return *f
}

func within[T cmp.Ordered](f *findings, key string, value, low, high T) bool {
	ok := low <= value && value <= high
	if !ok {
		f.addf(key, "must be from %v to %v, not %v", fileForm(low), fileForm(high), fileForm(value))
	}
	return ok
}

func oneOf(f *findings, key, value string, choices ...string) bool {
	ok := slices.Contains(choices, value)
	if !ok {
		f.addf(key, "%q is not one of %s", value, strings.Join(choices, ", "))
	}
	return ok
}

func checkTTL(f *findings, key string, ttl time.Duration) bool {
	if ttl%time.Second != 0 {
		f.addf(key, "a TTL is a whole number of seconds, not %v", ttl)
		return false
	}
	return within(f, key, ttl, 0, maxTTL)
}

func checkName(f *findings, key, name string) {
	if _, err := parseName(name); err != nil {
		f.addf(key, "%v", err)
	}
}

func checkNames(f *findings, key string, names []string) {
	for i, name := range names {
		checkName(f, indexKey(key, i), name)
	}
}

func checkPath(f *findings, key, path string) {
	if path == "" {
		f.addf(key, "needs a path")
	}
}

func checkListen(f *findings, list string, addrs []netip.AddrPort) {
	for i, addr := range addrs {
		switch key := indexKey(list, i); {
		case !addr.IsValid() || addr.Addr().IsMulticast():
			f.addf(key, "can't listen on %s", addr)
		case addr.Port() != 0 && slices.Contains(addrs[:i], addr):
			f.addf(key, "%s is listed twice", addr)
		}
	}
}

func (c *Config) checkListeners(f *findings) {
	checkListen(f, "listen", c.Listen)
	denied := map[string]bool{}
	for i, rule := range c.Allow {
		switch deny, seen := denied[rule.Prefix.String()]; {
		case !rule.Prefix.IsValid():
			f.addf(indexKey("allow", i), "needs a prefix")
		case seen && deny != rule.Deny:
			f.addf(indexKey("allow", i), "%s is both allowed and denied", rule.Prefix)
		}
		denied[rule.Prefix.String()] = rule.Deny
	}
	within(f, "edns_buffer_size", c.EDNSBufferSize, 512, math.MaxUint16)
	within(f, "max_udp_size", c.MaxUDPSize, 512, math.MaxUint16)
	within(f, "tcp_timeout", c.TCPTimeout, minWait, 24*time.Hour)
	within(f, "tcp_fork_limit", c.TCPForkLimit, 1, maxCount)
	within(f, "tcp_per_ip_limit", c.TCPPerIPLimit, 1, maxCount)
	within(f, "max_inflight", c.MaxInflight, 1, maxCount)
	oneOf(f, "denied", cmp.Or(c.Denied, "drop"), "drop", "refuse")
	oneOf(f, "non_recursive", c.NonRecursive, "refuse", "drop", "cache", "resolve")
}

func (c *Config) checkIteration(f *findings) {
	within(f, "timeout", c.Timeout, minWait, maxWait)
	if !c.UpstreamIPv4 && !c.UpstreamIPv6 {
		f.addf("upstream_ipv6", "with upstream_ipv4 false too, no server can be asked")
	}
	for i, addr := range c.OutgoingIP {
		if !addr.IsValid() || addr.IsMulticast() {
			f.addf(indexKey("outgoing_ip", i), "can't send from %s", addr)
		}
	}
	for i, addr := range c.RootServers {
		c.checkServerAddr(f, indexKey("root_servers", i), addr)
	}
	c.anchoredZones(f)
	checkNames(f, "insecure_zones", c.InsecureZones)
	checkNames(f, "aggressive_nsec_except", c.AggressiveNSECExcept)
	checkNames(f, "time_servers", c.TimeServers)
	checkNames(f, "search", c.Search)
	within(f, "ndots", c.Ndots, 0, 15)
}

func (u UpstreamLimit) check(f *findings) {
	within(f, "upstream_limit.per_zone", u.PerZone, 0, maxRate)
	for _, zone := range slices.Sorted(maps.Keys(u.Zones)) {
		key := entryKey("upstream_limit.zones", zone)
		checkName(f, key, zone)
		within(f, key, u.Zones[zone], 0, maxRate)
	}
}

func (c Cache) check(f *findings) {
	within(f, "cache.size", c.Size, minCacheSize, maxCacheSize)
	c.checkRules(f)
	checkTTL(f, "cache.default_ttl", c.DefaultTTL)
	within(f, "cache.stale_after", c.StaleAfter, 0, maxWait)
	within(f, "cache.compact_threshold", c.CompactThreshold, 0, 1)
	within(f, "cache.compact_interval", c.CompactInterval, minWait, year)
	c.Shared.check(f)
}

func (r RateLimit) check(f *findings) {
	rateOK := within(f, "rate_limit.queries_per_second", r.QueriesPerSecond, 0.001, maxRate)
	burstOK := within(f, "rate_limit.burst", r.Burst, 1, maxRate)
	if rateOK && burstOK && float64(r.Burst)/r.QueriesPerSecond > year.Seconds() {
		f.addf("rate_limit.burst", "a bucket of %d would take more than a year to fill; lower it, or raise queries_per_second", r.Burst)
	}
	checkPrefixes(f, "rate_limit.exempt", r.Exempt)
	within(f, "rate_limit.max_buckets", r.MaxBuckets, 1, maxEntries)
	within(f, "rate_limit.cleanup_interval", r.CleanupInterval, minWait, 24*time.Hour)
	oneOf(f, "rate_limit.when_full", r.WhenFull, "share", "drop")
	within(f, "rate_limit.ipv4_prefix", r.IPv4Prefix, 1, 32)
	within(f, "rate_limit.ipv6_prefix", r.IPv6Prefix, 1, 128)
	within(f, "rate_limit.slip", r.Slip, 0, math.MaxUint16)
}

func (x XDP) check(f *findings) {
	for i, name := range x.Interfaces {
		switch key := indexKey("xdp.interfaces", i); {
		case !deviceName.MatchString(name):
			f.addf(key, "%q is not the name of a network device; see `ip link`", name)
		case slices.Contains(x.Interfaces[:i], name):
			f.addf(key, "%s is listed twice", name)
		}
	}
	oneOf(f, "xdp.mode", x.Mode, "auto", "native", "generic", "off")
	within(f, "xdp.cache_entries", x.CacheEntries, 1, maxEntries)
	within(f, "xdp.linger", x.Linger, 0, 24*time.Hour)
}

func (s Scripting) check(f *findings) {
	checkNames(f, "scripting.subdomains", s.Subdomains)
	for _, name := range slices.Sorted(maps.Keys(s.Files)) {
		checkName(f, entryKey("scripting.files", name), name)
		checkPath(f, entryKey("scripting.files", name), s.Files[name])
	}
	checkTTL(f, "scripting.cache_ttl", s.CacheTTL)
	within(f, "scripting.script_cache_ttl", s.ScriptCacheTTL, 0, maxTTL)
	within(f, "scripting.timeout", s.Timeout, minWait, 10*time.Second)
}
