package config

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	testPath = "/etc/dns/config.json"
	digest   = "0123456789ABCDEF0123456789ABCDEF0123456789ABCDEF0123456789ABCDEF"
)

func anchor(zone string) string { return `"` + zone + ` IN DS 4711 13 2 ` + digest + `"` }

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse([]byte(text), testPath)
	if err != nil {
		t.Fatalf("%s\n%v", text, err)
	}
	return c
}

func writeFiles(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		testenv.Check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
	}
	return dir
}

// sameSettings compares all but what tells of the file itself.
func sameSettings(t *testing.T, got, want *Config) {
	t.Helper()
	a, b := *got, *want
	a.Warnings, a.listenConfigured = b.Warnings, b.listenConfigured
	if !reflect.DeepEqual(a, b) {
		t.Errorf("\n got %+v\nwant %+v", a, b)
	}
}

func TestNoFileAndNoKeysGiveTheDefaults(t *testing.T) {
	c, err := Load("")
	if err != nil || c.Validate() != nil {
		t.Fatal(err, c.Validate())
	}
	sameSettings(t, c, Default())
	for _, text := range []string{"{}", `{"root_servers": null, "rate_limit": null, "state_dir": ""}`, "// caf\xe9\n{ /* nothing */ } // the end"} {
		sameSettings(t, mustParse(t, text), Default())
	}
}

func TestLoadStartsRelativePathsAtTheFile(t *testing.T) {
	dir := writeFiles(t, map[string]string{"etc/config.json": "\ufeff{\r\n\"state_dir\": \"../state\",\r\n}"})
	t.Chdir(dir)
	c, err := Load("etc/config.json")
	testenv.Check(t, err)
	if want := filepath.Join(dir, "state", "cache.db"); c.CacheFile() != want || c.StateDirIsDefault() || c.Cache.Path != "" {
		t.Errorf("the cache is at %s, want %s in a state folder that is not the default", c.CacheFile(), want)
	}
	if _, err := Load("absent.json"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
}

func TestFindTakesTheFirstSource(t *testing.T) {
	t.Chdir(writeFiles(t, map[string]string{"flag": "", "ours": "", "theirs": "", "etc1": "", "etc2": ""}))
	for _, tc := range []struct{ flag, ours, theirs, system, want, wantErr string }{
		{"flag", "ours", "theirs", "etc1 etc2", "flag", ""},
		{"", "ours", "theirs", "etc1 etc2", "ours", ""},
		{"", "", "theirs", "etc1 etc2", "theirs", ""},
		{"", "", "", "etc1 etc2", "etc1", ""},
		{"", "", "", "absent etc2", "etc2", ""},
		{"", "", "", "absent", "", ""},
		{"absent", "ours", "", "etc1", "", "--config"},
		{"", "absent", "theirs", "etc1", "", "$SHORTSTOP_CONFIG"},
	} {
		t.Setenv("SHORTSTOP_CONFIG", tc.ours)
		t.Setenv("RECALL_CONFIG_FILE", tc.theirs)
		got, err := find(tc.flag, strings.Fields(tc.system)...)
		if got != tc.want || (err != nil) != (tc.wantErr != "") || err != nil && !strings.Contains(err.Error(), tc.wantErr) {
			t.Errorf("%+v: got %q, %v", tc, got, err)
		}
	}
}

func TestDefaultPaths(t *testing.T) {
	for _, tc := range []struct {
		uid                                     int
		home, state, runtime, wantDir, wantSock string
	}{
		{0, "/root", "/s", "/r", "/var/lib/shortstop", "/run/shortstop/control.sock"},
		{1000, "/h", "/s", "/r", "/s/shortstop", "/r/shortstop/control.sock"},
		{1000, "/h", "relative", "", "/h/.local/state/shortstop", "/h/.local/state/shortstop/control.sock"},
		{1000, "", "", "", "/var/lib/shortstop", "/var/lib/shortstop/control.sock"},
	} {
		t.Setenv("HOME", tc.home)
		t.Setenv("XDG_STATE_HOME", tc.state)
		t.Setenv("XDG_RUNTIME_DIR", tc.runtime)
		if dir, sock := defaultPaths(tc.uid); dir != tc.wantDir || sock != tc.wantSock {
			t.Errorf("%+v: got %s and %s", tc, dir, sock)
		}
		if !Default().StateDirIsDefault() {
			t.Errorf("%+v: the default state folder does not count as the default", tc)
		}
	}
}

func TestListenConfigured(t *testing.T) {
	for text, want := range map[string]bool{
		`{}`: false, `{"port": 5353}`: false, `{"ip": "127.0.0.1"}`: true, `{"listen": ["127.0.0.1:53"]}`: true,
	} {
		if got := mustParse(t, text).ListenConfigured(); got != want {
			t.Errorf("%s: got %v", text, got)
		}
	}
	set, changed := Default(), Default()
	set.SetListen(set.Listen...)
	changed.Listen = mustParse(t, `{"ip": "::1"}`).Listen
	if !set.ListenConfigured() || !changed.ListenConfigured() {
		t.Error("addresses chosen in Go do not count as configured")
	}
}

func checkRoundTrip(t *testing.T, c *Config) {
	t.Helper()
	text, err := json.MarshalIndent(c, "", "  ")
	testenv.Check(t, err)
	var again Config
	if err := json.Unmarshal(text, &again); err != nil {
		t.Fatalf("%s\n%v", text, err)
	}
	sameSettings(t, &again, c)
}
