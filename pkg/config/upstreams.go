package config

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

const maxRetries = 20

func (c *Config) checkGroups(f *findings) {
	for i, rule := range c.ForwardRules {
		if rule.Match == "" {
			f.addf(fieldKey(indexKey("forward_rules", i), "match"), `a rule needs a name, or "*.name", to match`)
		} else if _, err := parsePattern(rule.Match); err != nil {
			f.addf(fieldKey(indexKey("forward_rules", i), "match"), "%v", err)
		}
	}
	for _, s := range c.groupRefs() {
		if !s.rule {
			checkName(f, s.key, s.zone)
		}
		if _, forwarded := c.ForwardZones[s.zone]; s.stub && forwarded {
			f.addf(s.key, "%s is a forward zone too; keep one of them", s.zone)
		}
		if len(s.Servers) == 0 {
			f.addf(s.field("servers"), "needs at least one server")
		}
		for i, server := range s.Servers {
			c.checkServer(f, indexKey(s.field("servers"), i), server, s.stub)
		}
		within(f, s.field("timeout"), s.Timeout, minWait, maxWait)
		within(f, s.field("retries"), s.Retries, 0, maxRetries)
		oneOf(f, s.field("strategy"), s.Strategy, strategies...)
	}
}

func (c *Config) checkServer(f *findings, key string, server Server, stub bool) {
	if _, known := defaultPorts[server.Transport]; !known {
		f.addf(key, "%q is not one of the transports tls, https, quic", server.Transport)
	}
	if addr, ok := server.AddrPort(); ok {
		c.checkServerAddr(f, key, addr)
		return
	}
	host, err := parseHost(server.Host)
	isOurs := func(addr netip.Addr) bool { return c.listensOn(netip.AddrPortFrom(addr, server.Port)) }
	switch {
	case err != nil:
		f.addf(key, "%v", err)
	case stub:
		f.addf(key, "a stub server must be an address, not the name %s", host)
	case server.Port == 0:
		f.addf(key, "%s needs a port", host)
	case dns.IsSubDomain("localhost.", host) && (isOurs(defaultIP) || isOurs(netip.IPv6Loopback())):
		f.addf(key, loopFormat, server)
	}
}

const loopFormat = "%s is an address that shortstop itself listens on, so queries would loop; name another server, or listen elsewhere"

func (c *Config) checkServerAddr(f *findings, key string, server netip.AddrPort) {
	switch addr := server.Addr(); {
	case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || server.Port() == 0:
		f.addf(key, "%s is not the address of a server", server)
	case c.listensOn(server):
		f.addf(key, loopFormat, server)
	}
}

// listensOn reports whether a query to server would reach us. A wildcard stands
// for the host's addresses of its own family.
func (c *Config) listensOn(server netip.AddrPort) bool {
	return process.ListeningOn(slices.Concat(c.Listen, c.ProxyProtocol.Listen, c.TLS.DoT, c.TLS.DoH, c.TLS.DoQ))(server)
}
