package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func forwarding(group string) string { return `{"forward_zones": {"A": {` + group + `}}}` }

// mistakes pairs a file that has one mistake with its key and a part of the message.
var mistakes = []struct{ text, key, want string }{
	{``, "the file is empty", "write {}"},
	{`[]`, "top level", "must be an object, not a list"},
	{`{"ip": "::1" "port": 53}`, "bad JSON at column 14", "invalid character"},
	{strings.Repeat("[", maxDepth+1), "bad JSON", "brackets are open"},
	{`# note`, "bad JSON at column 1", "comments start with //"},
	{`{"prot": 53}`, "prot", `nearest known key is "port"`},
	{`{"Timeout": 5}`, "Timeout", `nearest known key is "timeout"`},
	{`{"qname_minimization": true}`, "qname_minimization", `"qname_minimisation"`},
	{`{"rate_limit": {"queries": 5}}`, "rate_limit.queries", `"queries_per_second"`},
	{`{"min_ttl": 5}`, "min_ttl", `"min_ttl" inside "cache"`},
	{`{"cache.size": 5}`, "cache.size", `"size" inside "cache"`},
	{`{"cache": {"hide_ttl": true}}`, "cache.hide_ttl", `"hide_ttl" at the top level`},
	{`{"port": 53, "port": 54}`, "port", "duplicate key"},
	{`{"zones": {"a": {}, "A.": {}}}`, `zones["a."]`, "duplicate key"},

	{`{"port": "53"}`, "port", `must be a port number, not "53"`},
	{`{"port": 0, "upstream_servers": ["127.0.0.1"]}`, "port", "from 1 to 65535"},
	{`{"port": 70000}`, "port", "from 1 to 65535"},
	{`{"ip": "localhost"}`, "ip", "not an IPv4 or IPv6 address"},
	{`{"ip": "224.0.0.1"}`, "ip", "can't listen"},
	{`{"ip": "::1", "listen": ["::1"]}`, "ip", "contradicts listen"},
	{`{"port": 54, "listen": ["::1"]}`, "port", "contradicts listen"},
	{`{"listen": []}`, "listen", "at least one"},
	{`{"listen": "::1"}`, "listen", "must be a list"},
	{`{"listen": ["fe80::1%eth0]:53"]}`, "listen[0]", "not an address"},
	{`{"listen": [":53"]}`, "listen[0]", `"0.0.0.0:53"`},
	{`{"listen": ["::1", "[::1]:53"]}`, "listen[1]", "twice"},
	{`{"allow": ["10.0.0.0/33"]}`, "allow[0]", "not an address or a prefix"},
	{`{"allow": ["10.0.0.0/8", "!10.0.0.0/8"]}`, "allow[1]", "both allowed and denied"},
	{`{"dnssec": "yes"}`, "dnssec", "true or false"},
	{`{"max_inflight": 0}`, "max_inflight", "from 1 to 1048576, not 0"},
	{`{"max_inflight": 1.5}`, "max_inflight", "whole number"},
	{`{"max_inflight": 1e400}`, "max_inflight", "too large"},
	{`{"timeout": "soon"}`, "timeout", "not a duration"},
	{`{"timeout": "NaN"}`, "timeout", "not a duration"},
	{`{"timeout": 0, "upstream_servers": ["::2"]}`, "timeout", "from 1ms to 600, not 0"},
	{`{"edns_buffer_size": 100}`, "edns_buffer_size", "from 512 to 65535"},
	{`{"non_recursive": "allow"}`, "non_recursive", "refuse, drop, cache, resolve"},
	{`{"log_level": "loud"}`, "log_level", "debug, info, warn, error"},
	{`{"upstream_ipv4": false, "upstream_ipv6": false}`, "upstream_ipv6", "no server can be asked"},
	{"{\"state_dir\": \"caf\xe9\"}", "state_dir", "not valid UTF-8"},
	{`{"insecure_zones": ["a..b"]}`, "insecure_zones[0]", "not a domain name"},
	{`{"search": ["a b"]}`, "search[0]", "not a domain name"},
	{`{"zones": {"*.a": {}}}`, `zones["*.a"]`, `leave out the "*."`},
	{`{"cache": true}`, "cache", "must be an object"},
	{`{"cache": {"size": 128}}`, "cache.size", "from 64KiB"},
	{`{"cache": {"min_ttl": 60, "max_ttl": 10}}`, "cache.min_ttl", "above cache.max_ttl"},
	{`{"cache": {"max_ttl": -1}}`, "cache.max_ttl", "from 0"},
	{`{"cache": {"max_ttl": "1500ms"}}`, "cache.max_ttl", "whole number of seconds"},
	{`{"cache": {"stale_max": -2}}`, "cache.stale_max", "-1 for no limit"},
	{`{"cache": {"compact_threshold": 50}}`, "cache.compact_threshold", "from 0 to 1"},
	{`{"rate_limit": {"queries_per_second": 0}}`, "rate_limit.queries_per_second", "from 0.001 to 1000000000,"},
	{`{"rate_limit": {"queries_per_second": 1, "burst": 1e9}}`, "rate_limit.burst", "more than a year"},
	{`{"upstream_limit": 100}`, "upstream_limit", "must be an object"},
	{`{"upstream_limit": {"adaptive": 1}}`, "upstream_limit.adaptive", "true or false"},
	{`{"upstream_limit": {"per_zone": -1}}`, "upstream_limit.per_zone", "from 0 to 1000000000, not -1"},
	{`{"upstream_limit": {"per_zone": 0.5}}`, "upstream_limit.per_zone", "whole number"},
	{`{"upstream_limit": {"zones": ["a"]}}`, "upstream_limit.zones", "must be an object"},
	{`{"upstream_limit": {"zones": {"A": -1}}}`, `upstream_limit.zones["a."]`, "from 0"},
	{`{"upstream_limit": {"zones": {"a": 2e9}}}`, `upstream_limit.zones["a."]`, "to 1000000000"},
	{`{"upstream_limit": {"zones": {"a": null}}}`, `upstream_limit.zones["a."]`, "whole number"},
	{`{"upstream_limit": {"zones": {"a..b": 1}}}`, `upstream_limit.zones["a..b"]`, "not a domain name"},
	{`{"upstream_limit": {"zones": {"*.a": 1}}}`, `upstream_limit.zones["*.a"]`, `leave out the "*."`},
	{`{"upstream_limit": {"zones": {"a": 1, "A.": 2}}}`, `upstream_limit.zones["a."]`, "duplicate key"},
	{`{"xdp": {"interfaces": ["eth0", "eth0"]}}`, "xdp.interfaces[1]", "twice"},
	{`{"xdp": {"interfaces": ["eth0 eth1"]}}`, "xdp.interfaces[0]", "not the name of a network device"},
	{`{"scripting": {"files": {"a": ""}}}`, `scripting.files["a."]`, "needs a path"},

	{`{"blocking": {"lists": ["ftp://a/b"]}}`, "blocking.lists[0]", "http:// or https://"},
	{`{"blocking": {"lists": ["a", "a"]}}`, "blocking.lists[1]", "twice"},
	{`{"blocking": {"rpz": [""]}}`, "blocking.rpz[0]", "needs a path"},
	{`{"blocking": {"response": "zero"}}`, "blocking.response", "nxdomain, null"},
	{`{"blocking": {"refresh": "1ms"}}`, "blocking.refresh", "from 1 to"},
	{`{"dns64": {"prefix": "64:ff9b::/80"}}`, "dns64.prefix", "32, 40, 48, 56, 64 or 96"},
	{`{"dns64": {"prefix": "10.0.0.0/32"}}`, "dns64.prefix", "IPv6"},
	{`{"dns64": {"prefix": "64:ff9b:0:0:100::/96"}}`, "dns64.prefix", "bits 64 to 71"},
	{`{"cache": {"shared": {"url": "cache:6379"}}}`, "cache.shared.url", "redis://"},
	{`{"tls": {"dot": ["::1"], "cert_file": "c"}}`, "tls.key_file", "needs a path"},
	{`{"tls": {"dot": ["127.0.0.1:53"], "cert_file": "c", "key_file": "k"}}`, "tls.dot[0]", "listen has"},
	{`{"http": {"listen": "::1"}}`, "http.listen", "needs a port"},
	{`{"user": "a:b"}`, "user", `"group"`},
	{`{"stats": {"retention": -1}}`, "stats.retention", "from 0"},

	{`{"trust_anchors": ["a A 192.0.2.1"]}`, "trust_anchors[0]", "DS or DNSKEY"},
	{`{"trust_anchors": [". DS 1 8 2 not-hex"]}`, "trust_anchors[0]", "not-hex"},
	{`{"local_records": ["a A 192.0.2.256"]}`, "local_records[0]", "192.0.2.256"},
	{`{"local_records": ["$INCLUDE /etc/hosts"]}`, "local_records[0]", "$INCLUDE"},
	{`{"zones": {"a": {"records": ["w A ::1"]}}}`, `zones["a."].records[0]`, "w A ::1"},
	{`{"zones": {"a": {"records": ["w CNAME x", "w A 192.0.2.1"]}}}`, `zones["a."].records`, "CNAME"},
	{`{"zones": {"a": {"file": "a", "records": ["w A 192.0.2.1"]}}}`, `zones["a."].records`, `contradicts "file"`},

	{forwarding(``), `forward_zones["a."].servers`, "at least one server"},
	{forwarding(`"servers": "::2"`), `forward_zones["a."].servers`, "must be a list"},
	{forwarding(`"servers": ["http://a/dns-query"]`), `forward_zones["a."].servers[0]`, "http:// servers are not supported"},
	{forwarding(`"servers": ["0.0.0.0"]`), `forward_zones["a."].servers[0]`, "not the address of a server"},
	{forwarding(`"servers": [{"port": 53}]`), `forward_zones["a."].servers[0]`, `needs a "host"`},
	{forwarding(`"servers": [{"host": 5}]`), `forward_zones["a."].servers[0].host`, "text in quotes"},
	{forwarding(`"servers": [{"host": "a:1", "port": 2}]`), `forward_zones["a."].servers[0]`, "has a port already"},
	{forwarding(`"servers": ["tls://a"], "use_tls": false`), `forward_zones["a."].use_tls`, "contradicts"},
	{forwarding(`"servers": ["a"], "strategy": "random"`), `forward_zones["a."].strategy`, "round-robin"},
	{forwarding(`"servers": ["127.0.0.1"]`), `forward_zones["a."].servers[0]`, "would loop"},
	{forwarding(`"servers": ["localhost"]`), `forward_zones["a."].servers[0]`, "would loop"},
	{`{"forward_zones": {"a": ["::2"]}}`, `forward_zones["a."]`, "must be an object"},
	{`{"forward_rules": [{"servers": ["::2"]}]}`, "forward_rules[0].match", "needs a name"},
	{`{"forward_rules": [{"match": "a.*", "servers": ["::2"]}]}`, "forward_rules[0].match", "first label"},
	{`{"stub_zones": {"a": {"servers": ["ns.a"]}}}`, `stub_zones["a."].servers[0]`, "must be an address"},
	{`{"stub_zones": {"a": {"servers": ["::2"]}}, "forward_zones": {"a": {"servers": ["::2"]}}}`, `stub_zones["a."]`, "forward zone too"},
	{`{"ip": "0.0.0.0", "stub_zones": {"a": {"servers": ["127.0.0.9"]}}}`, `stub_zones["a."].servers[0]`, "would loop"},
	{`{"root_servers": ["127.0.0.1"]}`, "root_servers[0]", "would loop"},

	{`{"cache": {"mneme": true, "persist": true}}`, "cache.mneme", "contradicts cache.persist"},
	{`{"upstream_servers": ["::2", "127.0.0.1"]}`, "upstream_servers[1]", "would loop"},
	{`{"upstream_servers": ["::2", "1.2.3"]}`, "upstream_servers[1]", "neither an address nor a host name"},
	{`{"upstream_servers": ["::2"], "upstream_strategy": "x"}`, "upstream_strategy", "round-robin"},
	{`{"upstream_servers": ["::2"], "forward_zones": {".": {"servers": ["::3"]}}}`, "upstream_servers", "contradicts"},
	{`{"upstream_timeout": 0}`, "upstream_timeout", "from 1ms"},
	{`{"cache_ttl": -5}`, "cache_ttl", "from 0"},
}

func TestOneMistakeGivesOneError(t *testing.T) {
	for _, tc := range mistakes {
		_, err := Parse([]byte(tc.text), testPath)
		got := fmt.Sprint(err)
		if !strings.HasPrefix(got, testPath+":1: "+tc.key) || !strings.Contains(got, tc.want) || strings.Contains(got, "\n") {
			t.Errorf("%s\n got %s\nwant %s: …%s…", tc.text, got, tc.key, tc.want)
		}
	}
}

func TestAllErrorsComeAtOnceInTheOrderOfTheFile(t *testing.T) {
	_, err := Parse([]byte(`{
		"tcp_fork_limit": 0, /* a comment
		of two lines */
		"cache": {"szie": 1},
		"forward_zones": {
			"corp": {},
		},
		"upstream_servers": [
			"192.0.2.1:x",
			"0.0.0.0",
		],
		"tcp_fork_limit": 1,
	}`), "c.json")
	const want = `c.json:2: tcp_fork_limit: must be from 1 to 1048576, not 0
c.json:4: cache.szie: unknown key; the nearest known key is "size"
c.json:6: forward_zones["corp."].servers: needs at least one server
c.json:9: upstream_servers[0]: server "192.0.2.1:x": a port must be from 1 to 65535, not "x"
c.json:10: upstream_servers[1]: 0.0.0.0:53 is not the address of a server
c.json:12: tcp_fork_limit: duplicate key; it is already set on line 2`
	if got := fmt.Sprint(err); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestAWildcardStandsForTheHostsAddresses(t *testing.T) {
	hostAddrs, err := net.InterfaceAddrs()
	testenv.Check(t, err)
	loops := map[Server]bool{{Host: "127.0.0.1", Port: 54}: false, plainServer("2001:db8:dead::1"): false}
	for _, addr := range hostAddrs {
		loops[plainServer(netip.MustParsePrefix(addr.String()).Addr().String())] = true
	}
	for server, want := range loops {
		c := Default()
		c.SetListen(addrPorts("0.0.0.0:53", "[::]:53")...)
		c.ForwardZones = map[string]Group{".": c.NewGroup(server)}
		if err := c.Validate(); (err != nil) != want {
			t.Errorf("forwarding to %s: got %v, want a loop: %v", server, err, want)
		}
	}
}

func TestValidateNamesEachBadField(t *testing.T) {
	c := Default()
	c.Listen, c.Allow, c.Search = []netip.AddrPort{{}}, []AccessRule{{}}, []string{""}
	c.RateLimit.QueriesPerSecond = math.NaN()
	c.ForwardZones = map[string]Group{"a..": {Servers: []Server{{Host: "dns.example"}}}}
	c.UpstreamLimit.Zones = map[string]int{"b..": 1}
	got := fmt.Sprint(c.Validate())
	for _, key := range []string{"listen[0]", "allow[0]", "search[0]", "queries_per_second", `["a.."]`, `["b.."]`, "servers[0]", "].timeout", "].strategy"} {
		if !strings.Contains(got, key+": ") {
			t.Errorf("nothing about %s in\n%s", key, got)
		}
	}
}

func TestPasswordsAreNeverPrinted(t *testing.T) {
	for _, url := range []string{
		"redis://:hush@a", "redis://u:hush@a:1/2", "redis://hush@a", "redis://u:x@hush/ #@a", "redis://a?db=1&password=hush", "reddis://u:hush@a",
	} {
		for _, file := range []string{`{"cache": {"shared": {"url": %q}}}`, `{"cache": {"shared": %q}}`, `{"blocking": {"lists": [%q]}}`} {
			c, err := Parse(fmt.Appendf(nil, file, url), testPath)
			shown := []byte(fmt.Sprint(err))
			if err == nil {
				shown, _ = c.MarshalJSON()
			}
			if len(shown) == 0 || strings.Contains(string(shown), "hush") {
				t.Errorf("%s in %s gives %s", url, file, shown)
			}
		}
	}
}
