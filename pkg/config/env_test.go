package config

import (
	"slices"
	"strings"
	"testing"
)

func parseOrFail(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse([]byte(text), "/etc/c.json")
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestVariablesAreExpandedOnceAndShownSoThatTheyLoadAgain(t *testing.T) {
	for name, value := range map[string]string{"ZONE": "Corp", "PORT": "5353", "ON": "true", "EMPTY": "", "ODD": `a"${env:PORT}`} {
		t.Setenv(name, value)
	}
	c := parseOrFail(t, `{"port": "${env:PORT}", "hide_ttl": "${env:ON}", "chroot": "/${env:ODD}${env:EMPTY}", "state_dir": "/$${env:PORT} $$${env:X} $5",
		"forward_zones": {"${env:ZONE}.example": {"servers": ["192.0.2.1:${env:PORT}"]}}} // ${env:UNSET}`)
	servers := c.ForwardZones["corp.example."].Servers
	if c.Listen[0].Port() != 5353 || !c.HideTTL || c.Chroot != `/a"${env:PORT}` || c.StateDir != "/${env:PORT} $${env:X} $5" || servers[0].Port != 5353 {
		t.Errorf("got %+v", c)
	}
	shown, err := c.MarshalJSON()
	if changed := ChangedKeys(c, parseOrFail(t, string(shown))); err != nil || changed != nil {
		t.Errorf("loading it again changed %q, %v", changed, err)
	}
}

func TestMistakesWithVariables(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	for text, want := range map[string]string{
		`"user": "${env:NO_SUCH}"`:                           "c.json:2: user: the environment variable NO_SUCH is not set",
		`"zones": {"${env:NO_SUCH}": {}}`:                    `c.json:2: zones["${env:NO_SUCH}"]: the environment variable NO_SUCH`,
		`"user": "${env:A-B}"`:                               "write a variable as ${env:NAME}",
		`"user": "${env:SECRET"`:                             "write a variable as",
		`"port": "${env:SECRET}"`:                            "must give a port number",
		`"cache": {"shared": {"url": "${env:SECRET}"}}`:      "must be a redis://",
		`"blocking": {"rpz": ["ftp://u:${env:SECRET}@h/x"]}`: "xxxxx",
	} {
		_, err := Parse([]byte("{\n"+text+"}"), "c.json")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestChangedKeysAndHash(t *testing.T) {
	const before = `{"timeout": 2, "forward_zones": {"a": {"servers": ["192.0.2.1"]}}, "cache": {"shared": {"url": "redis://u:one@h"}}}`
	for _, tc := range []struct {
		from, to, want string
		sameHash       bool
	}{
		{`"timeout": 2`, `"timeout": "2000ms", "insecure_zones": []`, "", true},
		{"one@", "two@", "cache.shared.url", true},
		{"192.0.2.1", "192.0.2.2", `forward_zones["a."].servers`, false},
		{`"a"`, `"b"`, `forward_zones["a."] forward_zones["b."]`, false},
		{`2,`, `2, "search": [],`, "ndots search", false},
	} {
		a, b := parseOrFail(t, before), parseOrFail(t, strings.Replace(before, tc.from, tc.to, 1))
		if got := strings.Join(ChangedKeys(a, b), " "); got != tc.want || (Hash(a) == Hash(b)) != tc.sameHash {
			t.Errorf("%s: got %q, and the hashes %s and %s", tc.to, got, Hash(a), Hash(b))
		}
	}
}

func TestInputFilesAreAllThatIsReadAndNothingThatIsWritten(t *testing.T) {
	c := parseOrFail(t, `{"state_dir": "s", "query_log": {"path": "log", "dnstap": "tap"}, "cache": {"path": "db"},
		"zones": {"z": {"file": "a"}}, "hosts_files": ["b"], "blocking": {"lists": ["c", "https://h/l"]}, "resolv_conf": "d",
		"scripting": {"files": {"s": "e"}}, "forward_rules": [{"match": "x", "servers": ["tls://192.0.2.1"], "cafile": "f"}],
		"tls": {"cert_file": "g", "key_file": "g"}, "http": {"token_file": "h"}}`)
	if got, want := InputFiles(c), strings.Fields("/etc/a /etc/b /etc/c /etc/d /etc/e /etc/f /etc/g /etc/h"); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
