package config

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tailscale/hujson"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/testenv"
)

// FuzzParse reads text as the file at path: resolv.conf, one of a dnscache folder, or else the config.
func FuzzParse(f *testing.F) {
	for _, tc := range meanings {
		f.Add("", tc.text)
	}
	for _, tc := range mistakes {
		f.Add("", tc.text)
	}
	f.Add("resolv.conf", "# DHCP\nnameserver 192.0.2.1 [::1]:5353 fe80::1%eth0 ; near\ndomain a\nsearch B.example bü.example\noptions rotate ndots:2")
	for path, text := range map[string]string{
		"env/IP": "192.0.2.53,::1\n", "env/IPSEND": "192.0.2.54", "env/CACHESIZE": "1000000\n", "env/FORWARDONLY": "1", "env/ODD": "x",
		"root/ip/192.168.7": "", "root/servers/@": "198.51.100.1\r\n2001:db8::1\r\n", "root/servers/Corp.example": "# ours\n10.0.0.1\n",
	} {
		f.Add(path, text)
	}
	f.Fuzz(func(t *testing.T, path, text string) {
		const longestFileName = 255
		folder, name := filepath.Split(path)
		isFileName := strings.Trim(name, ".") != "" && len(name) <= longestFileName && !strings.Contains(name, "\x00")
		switch {
		case path == "resolv.conf":
			checkAnyResolvConf(t, text)
		case isFileName && slices.Contains([]string{"env/", "root/ip/", "root/servers/"}, folder):
			checkAnyImport(t, path, text)
		default:
			checkAnyConfig(t, text)
		}
	})
}

// checkAnyConfig holds that what loads is valid, and loads again from its own JSON.
func checkAnyConfig(t *testing.T, text string) {
	t.Helper()
	c, err := Parse([]byte(text), testPath)
	if err != nil {
		return
	}
	if err := c.Validate(); err != nil {
		t.Error(err)
	}
	if textfile.Redact(text) == text { // a password does not come back
		checkRoundTrip(t, c)
	}
}

// checkAnyImport holds that an import loads, and that no file smuggles a setting into it.
func checkAnyImport(t *testing.T, path, content string) {
	t.Helper()
	text, err := importDNSCache(t, map[string]string{path: content})
	if err != nil {
		return
	}
	checkRoundTrip(t, mustParse(t, text))
	var settings map[string]any
	if standard, err := hujson.Standardize([]byte(text)); err != nil || json.Unmarshal(standard, &settings) != nil {
		t.Fatalf("this is not JSON with comments:\n%s", text)
	}
	for key := range settings {
		if !slices.Contains(strings.Fields("listen outgoing_ip allow rate_limit non_recursive hide_ttl cache root_servers stub_zones forward_zones"), key) {
			t.Errorf("dnscache has nothing that sets %q:\n%s", key, text)
		}
	}
}

// checkAnyResolvConf holds that what is read means the same when it is written down again.
func checkAnyResolvConf(t *testing.T, text string) {
	t.Helper()
	path := filepath.Join(writeFiles(t, map[string]string{"resolv.conf": text}), "resolv.conf")
	servers, search, err := forward.ReadResolvConf(path)
	if err != nil {
		return
	}
	escapes := strings.NewReplacer(`\\`, `\092`, `\ `, `\032`, `\;`, `\059`, ",", `\044`, "#", `\035`)
	clean := fmt.Appendf(nil, "options ndots:%d\nsearch", search.Ndots)
	for _, suffix := range search.Suffixes {
		clean = fmt.Append(clean, " ", escapes.Replace(suffix.String()))
	}
	for _, server := range servers {
		clean = fmt.Append(clean, "\nnameserver ", server)
	}
	testenv.Check(t, os.WriteFile(path, clean, 0o600))
	if serversAgain, searchAgain, err := forward.ReadResolvConf(path); err != nil || !slices.Equal(serversAgain, servers) || !reflect.DeepEqual(searchAgain, search) {
		t.Errorf("%q gives %v and %v, %v", clean, serversAgain, searchAgain, err)
	}
}
