package config

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func importDNSCache(t *testing.T, changes map[string]string) (string, error) {
	t.Helper()
	files := map[string]string{
		"env/IP": "192.0.2.53\n", "env/IPSEND": "0.0.0.0\n", "env/HIDETTL": "", "env/ROOT": "/service/dnscache/root\n",
		"root/ip/127.0.0.1": "", "root/ip/10": "", "root/ip/192.168.7": "", "root/ip/.keep": "",
		"root/servers/@": "198.51.100.1\r\n198.51.100.2\r\n", "root/servers/Corp.example": "# ours\n10.0.0.1\n",
	}
	maps.Copy(files, changes)
	text, err := ImportDNSCache(writeFiles(t, files))
	return string(text), err
}

func TestImportDNSCache(t *testing.T) {
	const (
		common = `{"ip": "192.0.2.53", "allow": ["10.0.0.0/8", "127.0.0.1", "192.168.7.0/24"], "non_recursive": "drop",
			"rate_limit": {"enabled": false}, "cache": {"min_ttl": 0, "max_ttl": "168h", "max_negative_ttl": "1h", %s}, %s}`
		iterating  = `"root_servers": ["198.51.100.1", "198.51.100.2"], "stub_zones": {"corp.example": {"servers": ["10.0.0.1"]}},`
		forwarding = `"forward_zones": {".": {"servers": ["198.51.100.1", "198.51.100.2"], "first": %[1]v},
			"corp.example": {"servers": ["10.0.0.1"], "first": %[1]v}}`
	)
	for name, tc := range map[string]struct {
		env         map[string]string
		cache, rest string
	}{
		"iterating":     {nil, "", iterating},
		"forward first": {map[string]string{"env/FORWARDFIRST": "1"}, "", fmt.Sprintf(forwarding, true)},
		"only wins":     {map[string]string{"env/FORWARDFIRST": "1", "env/FORWARDONLY": "\n"}, "", fmt.Sprintf(forwarding, false)},
		"variables": {
			map[string]string{"env/HIDETTL": "0\n", "env/CACHESIZE": "1000000 \nnote", "env/IPSEND": "192.0.2.54"},
			`"size": 1000000`, iterating + `"hide_ttl": true, "outgoing_ip": "192.0.2.54"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			text, err := importDNSCache(t, tc.env)
			testenv.Check(t, err)
			sameSettings(t, mustParse(t, text), mustParse(t, fmt.Sprintf(common, tc.cache, tc.rest)))
		})
	}
}

func TestImportDNSCacheNamesWhatItLeavesOut(t *testing.T) {
	text, err := importDNSCache(t, map[string]string{
		"env/ODD": "secret", "root/ip/README": "", "root/servers/big": strings.Repeat("10.0.0.1\n", 16) + "10.0.0.17\n",
	})
	testenv.Check(t, err)
	for _, want := range []string{"// env/ROOT has no equivalent", `// "ODD" in env`, `// "README" in root/ip`, "left out: [10.0.0.17]"} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
	if got := len(mustParse(t, text).StubZones["big."].Servers); got != 16 {
		t.Errorf("got %d servers, want 16", got)
	}
}

func TestImportDNSCacheRefusesBadFolders(t *testing.T) {
	for want, files := range map[string]map[string]string{
		`env/IP: "any"`:              {"env/IP": "any"},
		`env/CACHESIZE: "big"`:       {"env/CACHESIZE": "big"},
		`root/servers/@:2: "10.0.0"`: {"root/servers/@": "10.0.0.1\n10.0.0\n"},
		"servers/a lists no address": {"root/servers/a": "\n"},
		"would loop":                 {"root/servers/a": "192.0.2.53"},
	} {
		if _, err := importDNSCache(t, files); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := ImportDNSCache(t.TempDir()); !strings.Contains(fmt.Sprint(err), "service folder holds env/") {
		t.Errorf("empty folder: got %v", err)
	}
}
