package config

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// deriveDefaults fills in the defaults that depend on other settings.
func (d *decoder) deriveDefaults(c *Config) {
	if d.has("rate_limit") && !d.has("rate_limit.exempt") {
		c.RateLimit.Exempt = nil
	}
	if !d.has("cache.min_ttl") {
		c.Cache.MinTTL = max(0, min(c.Cache.MinTTL, c.Cache.MaxTTL.Truncate(time.Second)))
	}
	d.inheritCacheRules(&c.Cache)
	d.scaleToCacheSize(c)
	// Only the choices that the values don't show are marked, so that a program may still unset a list by clearing it.
	c.emptySearch = d.has("search") && len(c.Search) == 0
	c.ndotsConfigured = d.has("ndots") && !c.NdotsConfigured()
	anchored := c.anchoredZones(new(findings)) // the checks report the bad ones
	if slices.Contains(anchored, ".") {
		c.BuiltinAnchors = false
	}
	onLoopback := slices.ContainsFunc(c.RootServers, func(a netip.AddrPort) bool { return a.Addr().IsLoopback() })
	for _, s := range c.allGroupRefs() {
		if !d.has(s.field("timeout")) {
			s.Timeout = min(max(c.Timeout, minWait), maxWait) // a bad one is reported once, at the top level
		}
		if !d.has(s.field("validate")) {
			s.Validate = slices.ContainsFunc(anchored, func(zone string) bool { return dns.IsSubDomain(s.zone, zone) })
		}
		s.store(s.Group)
		onLoopback = onLoopback || s.stub && slices.ContainsFunc(s.Servers, Server.isLoopback)
	}
	if !d.has("query_localhost") {
		c.QueryLocalhost = onLoopback
	}
}

func (s Server) isLoopback() bool {
	addr, ok := s.AddrPort()
	return ok && addr.Addr().IsLoopback()
}

// warnOfUnusedSettings warns of settings that do less than their author will expect.
// They are no errors: the systems whose files we load accept them.
func (d *decoder) warnOfUnusedSettings(c *Config) {
	warnIf := func(unused bool, key, text string) {
		if unused {
			d.warnings.addf(key, "%s", text)
		}
	}
	warnIf(len(c.Allow) == 0, "allow", "the list is empty, so no client is served")
	warnIf(!c.DNSSEC && len(c.TrustAnchors) > 0, "trust_anchors", `ignored while "dnssec" is false`)
	warnIf(c.DNSSEC && !c.BuiltinAnchors && len(c.TrustAnchors) == 0, "builtin_anchors", "with no trust anchor left, nothing is validated")
	warnIf(!c.Cache.Persist && c.Cache.Path != "", "cache.path", "ignored while the cache does not persist")
	warnIf(!c.Scripting.Enabled && len(c.Scripting.Subdomains)+len(c.Scripting.Files) > 0, "scripting", `no script runs until "enabled" is true`)
	maySearch := len(c.Search) > 0 || c.ResolvConf != "" && !c.SearchConfigured()
	warnIf(!maySearch && c.Ndots > defaultNdots, "ndots", `ignored without a search list, from "search" or "resolv_conf"`)
	warnIf(len(c.Blocking.Allow) > 0 && len(c.Blocking.Lists)+len(c.Blocking.RPZ) == 0, "blocking.allow", `nothing is blocked without "lists" or "rpz"`)
	warnIf(len(c.TLS.DoHPlain) > 0 && len(c.TLS.TrustedProxies) == 0, "tls.doh_plain", `all clients of a proxy count as one until "trusted_proxies" names it`)
	warnIf(!c.TLS.Enabled() && c.TLS.CertFile != "", "tls", `nothing is served until "dot", "doh" or "doq" has an address`)
	warnIf(!c.QueryLog.Enabled && c.QueryLog.Path != "", "query_log.path", `no line is written until "enabled" is true`)
	warnIf(!c.HTTP.Listen.IsValid() && c.HTTP.TokenFile != "", "http.token_file", `ignored without "listen"`)
	for _, s := range c.allGroupRefs() {
		usesTLS := slices.ContainsFunc(s.Servers, func(server Server) bool { return server.Transport != TransportPlain })
		warnIf(!usesTLS && s.ServerName+s.CAFile+s.CAPath != "", s.key, `the TLS settings are ignored, and queries go in the clear, until "use_tls" is true`)
		_, local := c.Zones[s.zone]
		warnIf(local && !strings.HasPrefix(s.key, "views"), s.key, "the local zone of the same name answers instead")
	}
}

// scaleToCacheSize lowers the other large uses of memory, so that the daemon stays
// within twice cache.size plus 100 MiB. A resolution that waits holds about 4 KiB and a socket,
// and an answer in the kernel 275 bytes.
func (d *decoder) scaleToCacheSize(c *Config) {
	mib := int64(c.Cache.Size) >> 20
	lower := func(key string, setting *int, least, perMiB int64) {
		if !d.has(key) {
			*setting = int(min(int64(*setting), max(least, perMiB*mib)))
		}
	}
	lower("max_inflight", &c.MaxInflight, 768, 32)
	lower("xdp.cache_entries", &c.XDP.CacheEntries, 16384, 1024)
}
