package config

import (
	"net/netip"
	"slices"
	"strings"
)

// ProxyProtocol holds the settings of the listeners for proxies that name their clients.
type ProxyProtocol struct {
	Listen []netip.AddrPort `json:"listen"` // UDP and TCP; all that comes starts with a PROXY v2 header
	From   []netip.Prefix   `json:"from"`   // who may send there
}

func (c *Config) checkProxies(f *findings) {
	others := slices.Concat(c.Listen, c.TLS.DoT, c.TLS.DoH, c.TLS.DoQ)
	checkListen(f, "proxy_protocol.listen", c.ProxyProtocol.Listen)
	checkApart(f, "proxy_protocol.listen", c.ProxyProtocol.Listen, "listen, tls.dot, tls.doh or tls.doq", others)
	checkPrefixes(f, "proxy_protocol.from", c.ProxyProtocol.From)
	if len(c.ProxyProtocol.Listen) > 0 && len(c.ProxyProtocol.From) == 0 {
		f.addf("proxy_protocol.listen", `nobody may send there; list the proxies' addresses in "from"`)
	}
	checkListen(f, "tls.doh_plain", c.TLS.DoHPlain)
	checkApart(f, "tls.doh_plain", c.TLS.DoHPlain, "listen, proxy_protocol.listen, tls.dot or tls.doh",
		slices.Concat(c.Listen, c.ProxyProtocol.Listen, c.TLS.DoT, c.TLS.DoH))
	checkPrefixes(f, "tls.trusted_proxies", c.TLS.TrustedProxies)
	if name := c.TLS.ServerName; name != "" && !hostName.MatchString(strings.ToLower(strings.TrimSuffix(name, "."))+".") {
		f.addf("tls.server_name", `%q is not a host name; write the name that client IDs go before, such as "dns.example"`, name)
	}
}

func checkPrefixes(f *findings, list string, prefixes []netip.Prefix) {
	for i, prefix := range prefixes {
		if !prefix.IsValid() {
			f.addf(indexKey(list, i), "needs a prefix")
		}
	}
}

// overlap reports whether sockets at a and b would want the same packets.
func overlap(a, b netip.AddrPort) bool {
	x, y := a.Addr(), b.Addr()
	return a.Port() == b.Port() && (x == y || x.Is4() == y.Is4() && (x.IsUnspecified() || y.IsUnspecified()))
}
