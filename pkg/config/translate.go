package config

import (
	"net/netip"
	"reflect"
	"time"
)

// translatedKeys are the keys without a field of their own: shorthands, and
// those of RECALL and CodexDNS. This file turns them all into fields.
var translatedKeys = map[reflect.Type][]string{
	reflect.TypeFor[Config](): {
		"ip", "port",
		"upstream_servers", "upstream_strategy", "upstream_timeout", "cache_enabled", "cache_forwarded_requests", "cache_ttl",
	},
	reflect.TypeFor[Cache]():       {"mneme", "mneme_path"},
	reflect.TypeFor[Group]():       {"use_tls"},
	reflect.TypeFor[ForwardRule](): {"use_tls"},
}

const rootForward = `forward_zones["."]`

func (d *decoder) translate(c *Config) {
	d.translateListen(c)
	d.rename("cache.mneme", "cache.persist", &c.Cache.Persist, "") // RECALL's two keys
	d.rename("cache.mneme_path", "cache.path", &c.Cache.Path, "path")
	d.translateCodexDNS(c)
	for _, s := range c.allGroupRefs() {
		d.translateTLS(s)
	}
}

// take decodes one of translatedKeys into what target points to, and reports
// whether the file has it with a value of the right type.
func (d *decoder) take(key string, target any, as string) bool {
	v, ok := d.deferred[key]
	if !ok {
		return false
	}
	d.decode(v, key, reflect.ValueOf(target).Elem(), as)
	return !d.failed[key]
}

// excludes reports, as a problem too, whether the file sets both keys.
func (d *decoder) excludes(key, other string) bool {
	if !d.has(key) || !d.has(other) {
		return false
	}
	d.problems.addf(key, "contradicts %s on line %d; keep one of them", other, d.lines[other])
	return true
}

// rename takes their key as our key.
func (d *decoder) rename(theirs, ours string, target any, as string) bool {
	if d.excludes(theirs, ours) || !d.take(theirs, target, as) {
		return false
	}
	d.written[ours] = theirs
	return true
}

func (d *decoder) translateListen(c *Config) {
	c.listenConfigured = d.has("listen") || d.has("ip")
	if d.has("listen") {
		d.excludes("ip", "listen")
		d.excludes("port", "listen")
		if len(c.Listen) == 0 {
			d.problems.addf("listen", "needs at least one address")
		}
		return
	}
	addr, number := defaultIP, port(dnsPort)
	d.rename("ip", "listen[0]", &addr, "")
	d.take("port", &number, "")
	c.Listen = []netip.AddrPort{netip.AddrPortFrom(addr, uint16(number))}
	if d.failed["ip"] || d.failed["port"] {
		c.Listen = nil // or a server could be taken for the default address, and so for a loop
	}
}

func (d *decoder) translateTLS(s groupRef) {
	var useTLS bool
	given := d.take(s.field("use_tls"), &useTLS, "")
	for i, server := range s.Servers {
		if given && !useTLS && server.Transport == TransportTLS {
			d.problems.addf(s.field("use_tls"), "false contradicts the server %s", server.withDefaultPort())
		}
		if useTLS && server.Transport == TransportPlain {
			server.Transport = TransportTLS
		}
		s.Servers[i] = server.withDefaultPort()
	}
}

func (d *decoder) translateCodexDNS(c *Config) {
	d.rename("cache_ttl", "cache.default_ttl", &c.Cache.DefaultTTL, "")
	var timeout milliseconds
	if d.rename("upstream_timeout", "timeout", &timeout, "") {
		c.Timeout = time.Duration(timeout)
	}
	root := newGroup()
	if !d.excludes("upstream_servers", rootForward) {
		d.take("upstream_servers", &root.Servers, "")
	}
	if len(root.Servers) > 0 {
		if c.ForwardZones == nil {
			c.ForwardZones = map[string]Group{}
		}
		c.ForwardZones["."] = root
		d.written[rootForward], d.written[fieldKey(rootForward, "servers")] = "upstream_servers", "upstream_servers"
	}
	d.translateCodexDefaults(c)
}

// translateCodexDefaults applies the keys that CodexDNS has once for all
// forwarders to each forward group that is silent on them.
func (d *decoder) translateCodexDefaults(c *Config) {
	strategy, enabled, forwarded := newGroup().Strategy, true, true
	if d.take("upstream_strategy", &strategy, "") && !oneOf(&d.problems, "upstream_strategy", strategy, strategies...) {
		strategy = newGroup().Strategy
	}
	d.take("cache_enabled", &enabled, "")
	d.take("cache_forwarded_requests", &forwarded, "")
	for _, s := range c.allGroupRefs() {
		if s.stub {
			continue
		}
		if !d.has(s.field("strategy")) {
			s.Strategy = strategy
		}
		if !d.has(s.field("cache")) {
			s.Cache = enabled && forwarded
		}
		s.store(s.Group)
	}
	if _, forwardsAll := c.ForwardZones["."]; !enabled && !forwardsAll {
		d.warnings.addf("cache_enabled", "false applies to forward zones and rules only; other answers are still cached")
	}
}
