package config

import (
	"net/netip"
	"strings"
	"testing"
)

func TestProxyMistakes(t *testing.T) {
	for want, change := range map[string]func(*Config){
		`list the proxies' addresses in "from"`: func(c *Config) { c.ProxyProtocol.Listen = addrPorts("127.0.0.1:5353") },
		"has 0.0.0.0:53 already": func(c *Config) {
			c.Listen, c.ProxyProtocol = addrPorts("0.0.0.0:53"), ProxyProtocol{addrPorts("10.0.0.1:53"), []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}}
		},
		"tls.doh_plain[0]":    func(c *Config) { c.TLS.DoHPlain = c.Listen },
		"tls.trusted_proxies": func(c *Config) { c.TLS.TrustedProxies = make([]netip.Prefix, 1) },
		"is not a host name":  func(c *Config) { c.TLS.ServerName = "*.dns.example" },
	} {
		c := Default()
		change(c)
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
