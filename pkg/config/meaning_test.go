package config

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func addrPorts(texts ...string) (addrs []netip.AddrPort) {
	for _, text := range texts {
		addrs = append(addrs, netip.MustParseAddrPort(text))
	}
	return addrs
}

func plainServer(host string) Server { return Server{Host: host, Port: 53} }

// groupOf returns a default group of one server, after a change.
func groupOf(c *Config, host string, change func(*Group)) Group {
	group := c.NewGroup(plainServer(host))
	if change != nil {
		change(&group)
	}
	return group
}

func validated(g *Group) { g.Validate = true }

var brackets = strings.Repeat("[", maxDepth+1)

// meanings pairs a file with all that it changes in the defaults.
var meanings = map[string]struct {
	text string
	want func(*Config)
}{
	"ip and port": {`{"ip": "::1", "port": 5353.0}`, func(c *Config) { c.Listen = addrPorts("[::1]:5353") }},
	"listen": {`{"listen": ["0.0.0.0", "[::]:54", "::1", "[fe80::1%eth0]:53", "[::ffff:192.0.2.1]:0"]}`, func(c *Config) {
		c.Listen = addrPorts("0.0.0.0:53", "[::]:54", "[::1]:53", "[fe80::1%eth0]:53", "192.0.2.1:0")
	}},
	"allow": {`{"allow": ["10.1.2.3/8", "!10.0.0.1", "::ffff:192.0.2.0/120"]}`, func(c *Config) {
		c.Allow = []AccessRule{
			{Prefix: netip.MustParsePrefix("10.0.0.0/8")},
			{Prefix: netip.MustParsePrefix("10.0.0.1/32"), Deny: true},
			{Prefix: netip.MustParsePrefix("192.0.2.0/24")},
		}
	}},
	"numbers and units": {
		`{"timeout": 0.25, "tcp_timeout": "1500ms", "max_inflight": 1e3, "log_level": "WARNING", "cache": {"size": "64MiB", "stale_max": -1}}`,
		func(c *Config) {
			c.Timeout, c.TCPTimeout, c.MaxInflight, c.LogLevel = 250*time.Millisecond, 1500*time.Millisecond, 1000, slog.LevelWarn
			c.Cache.Size, c.Cache.StaleMax, c.XDP.CacheEntries = 64<<20, Unlimited, 65536
		},
	},
	"names": {`{"insecure_zones": ["Corp.EXAMPLE", "bücher.example.", "0/26.2.0.192.in-addr.arpa", "."], "time_servers": []}`, func(c *Config) {
		c.InsecureZones, c.TimeServers = []string{"corp.example.", "xn--bcher-kva.example.", "0/26.2.0.192.in-addr.arpa.", "."}, nil
	}},
	"brackets in text do not nest": {`{"state_dir": "/\"` + brackets + `" /* ` + brackets + ` */} // ` + brackets, func(c *Config) {
		c.StateDir = `/"` + brackets
	}},
	"one outgoing address": {`{"outgoing_ip": "192.0.2.9"}`, func(c *Config) { c.OutgoingIP = []netip.Addr{netip.MustParseAddr("192.0.2.9")} }},
	"local data and scripts": {
		`{"hosts_files": ["hosts", "/etc/hosts"], "zones": {"A": {"file": "a.zone"}, "b": {"records": ["www A 192.0.2.1"], "missing": "nodata"}},
		  "scripting": {"enabled": true, "files": {"Dyn": "dyn.lua"}}}`,
		func(c *Config) {
			c.HostsFiles = []string{"/etc/dns/hosts", "/etc/hosts"}
			c.Zones = map[string]Zone{"a.": {File: "/etc/dns/a.zone", Missing: "nxdomain"}, "b.": {Records: []string{"www A 192.0.2.1"}, Missing: "nodata"}}
			c.Scripting.Enabled, c.Scripting.Files = true, map[string]string{"dyn.": "/etc/dns/dyn.lua"}
		},
	},
	"a rate_limit section ends loopback's exemption": {`{"rate_limit": {}}`, func(c *Config) { c.RateLimit.Exempt = nil }},
	"the default floor yields to a low ceiling": {`{"cache": {"max_ttl": 10}}`, func(c *Config) {
		c.Cache.MinTTL, c.Cache.MaxTTL = 10*time.Second, 10*time.Second
	}},
	"a root on loopback": {`{"root_servers": ["127.0.0.2"]}`, func(c *Config) { c.RootServers, c.QueryLocalhost = addrPorts("127.0.0.2:53"), true }},
	"a stub on loopback": {`{"stub_zones": {"a": {"servers": ["::1"]}}}`, func(c *Config) {
		c.StubZones, c.QueryLocalhost = map[string]Group{"a.": groupOf(c, "::1", nil)}, true
	}},
	"a forwarder on loopback": {`{"forward_zones": {"a": {"servers": ["::1"]}}}`, func(c *Config) {
		c.ForwardZones = map[string]Group{"a.": groupOf(c, "::1", nil)}
	}},
	"query_localhost stays off when told": {`{"root_servers": ["[::1]:54"], "query_localhost": false}`, func(c *Config) { c.RootServers = addrPorts("[::1]:54") }},
	"groups inherit the timeout": {
		`{"forward_zones": {"a": {"servers": ["192.0.2.1"]}, "b": {"servers": ["192.0.2.1"], "timeout": 1, "retries": 0}}, "timeout": 2}`,
		func(c *Config) {
			c.Timeout = 2 * time.Second
			c.ForwardZones = map[string]Group{
				"a.": groupOf(c, "192.0.2.1", nil),
				"b.": groupOf(c, "192.0.2.1", func(g *Group) { g.Timeout, g.Retries = time.Second, 0 }),
			}
		},
	},
	"TLS moves only the ports not given": {
		`{"forward_rules": [{"match": "*.Corp", "use_tls": true, "cafile": "ca.pem",
		  "servers": ["192.0.2.1", "192.0.2.2:53", {"host": "DNS.example"}, {"host": "2001:db8::1", "port": 8853}, "https://a"]}]}`,
		func(c *Config) {
			group := c.NewGroup(Server{"192.0.2.1", 853, "tls", ""}, Server{"192.0.2.2", 53, "tls", ""}, Server{"dns.example.", 853, "tls", ""},
				Server{"2001:db8::1", 8853, "tls", ""}, Server{"a.", 443, "https", "/dns-query"})
			group.CAFile = "/etc/dns/ca.pem"
			c.ForwardRules = []ForwardRule{{Match: "*.corp.", Group: group}}
		},
	},
	"an anchor turns validation on at and above its zone": {
		`{"trust_anchors": [` + anchor("B.a.") + `], "forward_rules": [{"match": "*", "servers": ["192.0.2.1"]}], "forward_zones": {
		  "b.a": {"servers": ["192.0.2.1"]}, "c.b.a": {"servers": ["192.0.2.1"]}, "a": {"servers": ["192.0.2.1"], "validate": false}}}`,
		func(c *Config) {
			c.TrustAnchors = []string{strings.Trim(anchor("B.a."), `"`)}
			c.ForwardRules = []ForwardRule{{Match: "*.", Group: groupOf(c, "192.0.2.1", validated)}}
			c.ForwardZones = map[string]Group{"b.a.": groupOf(c, "192.0.2.1", validated), "c.b.a.": groupOf(c, "192.0.2.1", nil), "a.": groupOf(c, "192.0.2.1", nil)}
		},
	},
	"a root anchor replaces the built-in ones": {`{"trust_anchors": [` + anchor(".") + `]}`, func(c *Config) {
		c.TrustAnchors, c.BuiltinAnchors = []string{strings.Trim(anchor("."), `"`)}, false
	}},
	"upstream limits": {`{"upstream_limit": {"adaptive": false, "per_zone": 200, "zones": {"Bücher.Example": 20, "cdn.example.": 0}}}`, func(c *Config) {
		c.UpstreamLimit = UpstreamLimit{PerZone: 200, Zones: map[string]int{"xn--bcher-kva.example.": 20, "cdn.example.": 0}}
	}},
	"policy": {
		`{"blocking": {"lists": ["ads.txt", "https://lists.example/a"], "allow": ["OK.example"], "rpz": ["/a.rpz"], "response": "null", "refresh": "1h"},
		  "rebind_protection": true, "dns64": {"prefix": "64:ff9b::/96"}}`,
		func(c *Config) {
			c.Blocking = Blocking{[]string{"/etc/dns/ads.txt", "https://lists.example/a"}, []string{"ok.example."}, []string{"/a.rpz"}, "null", time.Hour}
			c.RebindProtection, c.DNS64.Prefix = true, netip.MustParsePrefix("64:ff9b::/96")
		},
	},
	"services": {
		`{"user": "dns", "chroot": "jail", "http": {"listen": "[::1]:8053"}, "cache": {"shared": {"url": "rediss://cache.example/2"}},
		  "tls": {"cert_file": "c", "key_file": "k", "dot": ["::1"], "doh": ["::1", "[::1]:8443"], "doq": ["::1"]}}`,
		func(c *Config) {
			c.User, c.Chroot, c.HTTP.Listen, c.Cache.Shared.URL = "dns", "/etc/dns/jail", addrPorts("[::1]:8053")[0], "rediss://cache.example/2"
			c.TLS = TLS{
				CertFile: "/etc/dns/c", KeyFile: "/etc/dns/k", MaxConnections: 4096,
				DoT: addrPorts("[::1]:853"), DoH: addrPorts("[::1]:443", "[::1]:8443"), DoQ: addrPorts("[::1]:853"),
			}
		},
	},
	"dnstap to a socket": {`{"query_log": {"dnstap": "unix:tap.sock"}}`, func(c *Config) { c.QueryLog.Dnstap = "unix:/etc/dns/tap.sock" }},
	"dnstap over TCP":    {`{"query_log": {"dnstap": "tcp://[::1]:6000"}}`, func(c *Config) { c.QueryLog.Dnstap = "tcp://[::1]:6000" }},
	"RECALL":             {`{"cache": {"mneme": false, "mneme_path": "dns.mneme"}}`, func(c *Config) { c.Cache.Persist, c.Cache.Path = false, "/etc/dns/dns.mneme" }},
	"CodexDNS": {
		`{"upstream_servers": ["192.0.2.1"], "upstream_strategy": "round-robin", "upstream_timeout": 750, "cache_ttl": 90,
		  "cache_enabled": true, "cache_forwarded_requests": false, "stub_zones": {"s": {"servers": ["192.0.2.3"]}},
		  "forward_zones": {"a": {"servers": ["192.0.2.2"], "strategy": "ordered", "cache": true}}}`,
		func(c *Config) {
			c.Timeout, c.Cache.DefaultTTL = 750*time.Millisecond, 90*time.Second
			c.StubZones = map[string]Group{"s.": groupOf(c, "192.0.2.3", nil)}
			c.ForwardZones = map[string]Group{
				".":  groupOf(c, "192.0.2.1", func(g *Group) { g.Strategy, g.Cache = "round-robin", false }),
				"a.": groupOf(c, "192.0.2.2", nil),
			}
		},
	},
	"CodexDNS without a cache": {`{"upstream_servers": ["192.0.2.1"], "cache_enabled": false}`, func(c *Config) {
		c.ForwardZones = map[string]Group{".": groupOf(c, "192.0.2.1", func(g *Group) { g.Cache = false })}
	}},
}

func TestWhatFilesMean(t *testing.T) {
	for name, tc := range meanings {
		t.Run(name, func(t *testing.T) {
			want := Default()
			tc.want(want)
			sameSettings(t, mustParse(t, tc.text), want)
		})
	}
}

func TestUnusedSettingsGetAWarning(t *testing.T) {
	for text, want := range map[string]string{
		`{"allow": []}`:                                                          "allow",
		`{"builtin_anchors": false}`:                                             "builtin_anchors",
		`{"cache_enabled": false}`:                                               "cache_enabled",
		`{"trust_anchors": ["example. DS 1 13 2 abcd"]}`:                         "trust_anchors[0]",
		`{"ndots": 2}`:                                                           "ndots",
		`{"dnssec": false, "trust_anchors": [` + anchor(".") + `]}`:              "trust_anchors",
		`{"cache": {"mneme": false, "mneme_path": "x"}}`:                         "cache.mneme_path",
		`{"scripting": {"subdomains": ["a"]}}`:                                   "scripting",
		`{"forward_zones": {"a": {"servers": ["::2"], "server_name": "b"}}}`:     `forward_zones["a."]`,
		`{"zones": {"a": {}}, "stub_zones": {"a": {"servers": ["192.0.2.53"]}}}`: `stub_zones["a."]`,
	} {
		if got := mustParse(t, text).Warnings; len(got) != 1 || !strings.HasPrefix(got[0], testPath+":1: "+want+": ") {
			t.Errorf("%s: got %q, want one about %s", text, got, want)
		}
	}
}

func TestParseServer(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "192.0.2.1:53", "192.0.2.1:54": "192.0.2.1:54", "::ffff:192.0.2.1": "192.0.2.1:53",
		"2001:DB8::1": "[2001:db8::1]:53", "[2001:db8::1]": "[2001:db8::1]:53", "[2001:db8::1]:54": "[2001:db8::1]:54",
		"DNS.example": "dns.example.:53", "tls://dns.example/": "tls://dns.example.:853", "TLS://[::1]:53": "tls://[::1]:53",
		"": "", ":53": "", "192.0.2.1:": "", "192.0.2.1:0": "", "192.0.2.1:65536": "", "192.0.2.256": "", "192.0.2": "",
		"192.0.2.1@853": "", "tls://a/b": "", "a b": "", ".": "", "quic://a/b": "", "http://a": "", "://a": "", "https://u:p@a/": "", "https://a/b c": "",
		"https://a": "https://a.:443/dns-query", "https://[::1]:8443/q/?id=1": "https://[::1]:8443/q/?id=1",
		"https://a/q{?dns}": "https://a.:443/q", "quic://a": "quic://a.:853",
	} {
		if got, err := ParseServer(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("ParseServer(%q) = %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestParseSize(t *testing.T) {
	const bad = -1
	for text, want := range map[string]Size{
		"0": 0, "1232": 1232, "64MiB": 64 << 20, " 1.5 gib ": 3 << 29, "64M": 64 << 20, "2kB": 2000, "1TiB": 1 << 40,
		"": bad, "MiB": bad, "-1": bad, "1.5": bad, "1,000": bad, "64 megs": bad, "99999999999TiB": bad,
	} {
		got, err := ParseSize(text)
		if (err != nil) != (want == bad) || err == nil && got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
		if again, err := ParseSize(got.String()); err != nil || again != got {
			t.Errorf("%s reads back as %d, %v", got, again, err)
		}
	}
}

func TestLimitsFollowASmallCacheUnlessSet(t *testing.T) {
	for text, want := range map[string][2]int{
		`{}`:                           {4096, 131072},
		`{"cache": {"size": "1GiB"}}`:  {4096, 131072},
		`{"cache": {"size": "4MiB"}}`:  {768, 16384},
		`{"cache": {"size": "48MiB"}}`: {1536, 49152},
		`{"cache": {"size": "64KiB"}, "max_inflight": 5000}`:            {5000, 16384},
		`{"cache": {"size": "4MiB"}, "xdp": {"cache_entries": 500000}}`: {768, 500000},
	} {
		if c := mustParse(t, text); [2]int{c.MaxInflight, c.XDP.CacheEntries} != want {
			t.Errorf("%s: max_inflight %d, xdp.cache_entries %d; want %d", text, c.MaxInflight, c.XDP.CacheEntries, want)
		}
	}
}

func TestChosenSearchSettingsDifferFromUnsetOnes(t *testing.T) {
	for keys, want := range map[string]struct{ search, ndots bool }{
		``:                              {},
		`"search": null, "ndots": null`: {},
		`"search": []`:                  {true, true},
		`"search": [], "ndots": 0`:      {true, true},
		`"search": ["a"]`:               {true, true},
		`"search": ["a"], "ndots": 1`:   {true, true},
		`"ndots": 0`:                    {false, true},
		`"ndots": 1`:                    {false, true},
		`"ndots": 2`:                    {false, true},
	} {
		c := mustParse(t, `{"resolv_conf": "r", `+keys+`}`)
		if c.SearchConfigured() != want.search || c.NdotsConfigured() != want.ndots || len(c.Warnings) > 0 {
			t.Errorf("%s: search %t, ndots %t, warnings %q; want %+v", keys, c.SearchConfigured(), c.NdotsConfigured(), c.Warnings, want)
		}
		checkRoundTrip(t, c)
	}
}

func TestSearchSettingsInGo(t *testing.T) {
	cleared := mustParse(t, `{"search": ["a"]}`)
	if cleared.Search = cleared.Search[:0]; cleared.SearchConfigured() || cleared.NdotsConfigured() {
		t.Error("a cleared list still replaces that of resolv_conf")
	}
	empty, short := Default(), Default()
	empty.SetSearch()
	sameSettings(t, empty, mustParse(t, `{"search": []}`))
	short.SetNdots(1)
	sameSettings(t, short, mustParse(t, `{"ndots": 1}`))
}
