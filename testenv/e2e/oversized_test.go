package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

// The caps under which a process must refuse. Go reserves far more addresses than it uses, so the first is on data.
const (
	memoryCap  = 1536 << 20
	secondsCap = 60 // of processor time
)

// shell runs a line in the daemon's folder, with the caps in force, and returns all that it prints.
func (a fixture) shell(line string) (string, error) {
	binary, err := testenv.Binary()
	if err != nil {
		return "", err
	}
	prologue := fmt.Sprintf(`exec 2>&1; ulimit -d %d && ulimit -t %d && cd "$1" || exit; shortstop() { "$0" --config config.json "$@"; }; `, memoryCap>>10, secondsCap)
	return a.Edge.Run("sh", "-c", prologue+line, binary, a.Dir)
}

// startCapped starts a daemon with data of each kind, and returns a check that all is still in force.
func (a fixture) startCapped(t *testing.T) (unchanged func()) {
	a.start(t, withHTTP, testenv.Config{
		"hosts_files": []string{a.file(t, "hosts", "192.0.2.1 host.test")},
		"blocking":    testenv.Config{"lists": []string{a.file(t, "list", "ads.test")}},
		"scripting":   testenv.Config{"enabled": true},
	})
	for resource, most := range map[int]uint64{unix.RLIMIT_DATA: memoryCap, unix.RLIMIT_CPU: secondsCap} {
		testenv.Check(t, unix.Prlimit(a.Pid(), resource, &unix.Rlimit{Cur: most, Max: most}, nil))
	}
	a.do(t, "zone", "add", "lan", "www A 192.0.2.2")
	a.do(t, "script", "set", "lua.test", a.file(t, "script", `return {dns.a_record(qname, "192.0.2.3")}`))
	return func() {
		t.Helper()
		_, err := control.NewClient(a.ControlSocket).FlushCache(t.Context(), control.Flush{Name: ".", Subtree: true})
		testenv.Check(t, err)
		a.want(t, "host.test. A", "NOERROR aa 192.0.2.1")
		a.want(t, "www.lan. A", "NOERROR aa 192.0.2.2")
		a.want(t, "lua.test. A", "NOERROR 192.0.2.3")
		wantWords(t, testenv.ExtendedError(a.want(t, "ads.test. A", "NXDOMAIN")).ExtraText, "list:1")
	}
}

// repeated numbers the copies of a format.
func repeated(count int, format string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestOversizedFilesAreRefusedAtAReload(t *testing.T) {
	a := newFixture(t)
	unchanged := a.startCapped(t)
	var base testenv.Config
	testenv.Check(t, json.Unmarshal([]byte(readText(t, a.ConfigFile)), &base))
	refuses := func(config, want string) {
		t.Helper()
		a.file(t, "config.json", config)
		_, err := control.NewClient(a.ControlSocket).Reload(t.Context())
		if err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 1<<16 {
			t.Fatalf("want a short refusal with %q, got %.2000v", want, err)
		}
		unchanged()
	}
	// Each takes the place of the old hosts file, so a reload that went half way would show.
	naming := func(setting, path string) string {
		var layer testenv.Config
		testenv.Check(t, json.Unmarshal([]byte(strings.ReplaceAll(setting, "PATH", path)), &layer))
		text, err := json.Marshal(base.With(testenv.Config{"hosts_files": nil}, layer))
		testenv.Check(t, err)
		return string(text)
	}
	const (
		zone   = `{"zones": {"big": {"file": "PATH"}}}`
		hosts  = `{"hosts_files": ["PATH"]}`
		list   = `{"blocking": {"lists": ["PATH"]}}`
		rpz    = `{"blocking": {"rpz": ["PATH"]}}`
		script = `{"scripting": {"files": {"big": "PATH"}}}`
		resolv = `{"resolv_conf": "PATH"}`
		ca     = `{"forward_zones": {"big": {"servers": ["tls://198.18.0.99"], "cafile": "PATH"}}}`
	)

	testenv.Check(t, unix.Mkfifo(filepath.Join(a.Dir, "fifo"), 0o600))
	for setting, mebibytes := range map[string]int64{zone: 256, hosts: 256, list: 1024, rpz: 1024, script: 1, resolv: 1, ca: 16} {
		testenv.Check(t, os.Truncate(a.file(t, "huge", ""), mebibytes<<20+1))
		refuses(naming(setting, "huge"), fmt.Sprintf(" %d MiB", mebibytes))
		refuses(naming(setting, a.file(t, "packed", "\x1f\x8b\x08")), "compressed")
		for path, want := range map[string]string{"/dev/zero": "a device", "fifo": "a pipe that nothing writes to", "state": "a folder"} {
			if slices.Contains([]string{list, rpz}, setting) {
				want = "not a regular file"
			}
			refuses(naming(setting, path), want)
		}
	}
	for _, tc := range []struct{ setting, text, want string }{
		{zone, "$INCLUDE big", "big:1: $INCLUDE is not supported"},
		{zone, "a TXT " + strings.Repeat("x ", 300<<10), "big:1: the record is longer than 512 KiB"},
		{zone, "$GENERATE 0-9999999999 a$ TXT x", "at most 65536 steps"},
		{zone, "$GENERATE 0-9 a$ TXT " + strings.Repeat("x ", 600), "longer than 1024 bytes"},
		{zone, strings.Repeat("$GENERATE 0-65535 $$TTL 1\n", 10000), "big:16: too many records"},
		{zone, "$GENERATE 0-65535 a$ TXT" + strings.Repeat(" ${0,255}", 100), "limit of 128 MiB"},
		{hosts, "192.0.2.1" + strings.Repeat(" a", 40<<10), "big:1: the line is longer than 64 KiB"},
		{hosts, strings.Repeat("0.0.0.0"+strings.Repeat(" a", 1000)+"\n", 2000), "big:1001: more than 1000000 names"},
		{script, strings.Repeat(" ", 65<<10), "the limit is 64 KiB"},
		{script, "return " + strings.Repeat("(", 60000), "nested more than 200 levels"},
		{resolv, repeated(200, "nameserver 192.0.2.%d\n"), "big:101: more than 100 servers"},
		{resolv, "search" + repeated(200, " s%d"), "big:1: more than 100 suffixes"},
	} {
		refuses(naming(tc.setting, a.file(t, "big", tc.text)), tc.want)
	}
	for want, config := range map[string]string{
		"limit of 16 MiB":             "{}" + strings.Repeat(" ", 16<<20),
		"more than 100 brackets":      strings.Repeat("[", 15<<20),
		"more than 500000 values":     `{"allow": [` + strings.Repeat("0,", 7<<20),
		"bad JSON":                    strings.Repeat("/* [] ", 2<<20),
		"a key is longer than":        `{"` + strings.Repeat("a.", 7<<20) + `": 1}`,
		"only the first 100 problems": "{" + repeated(400_000, `"key%d": 1,`) + "}",
		"is not a duration":           `{"timeout": "` + strings.Repeat("x", 1<<20) + `"}`,
		"and the limit is 1000":       `{"listen": [` + repeated(60_000, `"127.0.0.1:%d",`) + "]}",
		"more than 100 records":       `{"trust_anchors": ["$GENERATE 0-65535 . DS $ 8 2 00"]}`,
	} {
		refuses(config, want)
	}
}

func TestOversizedInputIsRefusedByCommands(t *testing.T) {
	a := newFixture(t)
	unchanged := a.startCapped(t)
	a.do(t, "backup", filepath.Join(a.Dir, "backup"))
	a.do(t, "cache", "dump", filepath.Join(a.Dir, "dump"))
	for _, kind := range []string{"backup", "dump"} {
		const restOfHeader, hugeFrame = 5, "\x00\x01\xff\xff\xff\xff"
		text := readText(t, filepath.Join(a.Dir, kind))
		a.file(t, kind, text[:strings.IndexByte(text, 0)+restOfHeader]+hugeFrame)
	}
	refusals := func() {
		t.Helper()
		for line, want := range map[string]string{
			"shortstop zone import lan /dev/zero":               "larger than the limit of 268435456 bytes",
			"yes | shortstop script set lua.test -":             "larger than the limit of 1048576 bytes",
			"shortstop restore /dev/zero":                       "nothing was changed",
			"shortstop cache load /dev/zero":                    "nothing was loaded",
			"cat backup /dev/zero | shortstop restore -":        "more than the limit of 256 MiB",
			"cat dump /dev/zero | shortstop cache load -":       "more than the limit of 256 MiB",
			"shortstop zone import lan state":                   "a folder",
			"shortstop query " + strings.Repeat("ü", 50_000):    "names at most 255",
			"shortstop record add lan '$GENERATE 0-9 a$ TXT x'": "exactly one record",
			"shortstop config check /dev/zero":                  "a device",
			"yes | shortstop config check /dev/stdin":           "limit of 16 MiB",
		} {
			if out, err := a.shell(line); err == nil || !strings.Contains(out, want) {
				t.Errorf("%.60s: want a refusal with %q, got %.2000s", line, want, out)
			}
		}
	}
	refusals()
	unchanged()
	testenv.Check(t, a.Stop(unix.SIGTERM))
	refusals() // each command now does the work itself

	cert := a.issueCertificate(t, "edge.test")
	for want, setting := range map[string]testenv.Config{
		"longer than 4096 characters": {"http": testenv.Config{"listen": httpAddr, "token_file": a.file(t, "token", strings.Repeat("x", 5000))}},
		"/dev/zero: it is a device":   {"tls": testenv.Config{"cert_file": cert.CertFile, "key_file": "/dev/zero", "dot": []string{"0.0.0.0"}}},
	} {
		testenv.Check(t, a.Configure(setting))
		out, _ := a.shell("shortstop run")
		wantWords(t, out, want)
		testenv.Check(t, a.Configure(testenv.Config{"http": nil, "tls": nil}))
	}
	testenv.Check(t, a.Start())
	unchanged()
}
