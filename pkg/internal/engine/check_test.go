package engine

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestCheckOfResolvConf(t *testing.T) {
	for name, tc := range map[string]struct{ text, complaint string }{
		"missing":        {"", "no such file"},
		"search alone":   {"search example.\n", ""},
		"another server": {"nameserver 192.0.2.53\n", ""},
		"ourselves":      {"nameserver 127.0.0.1\n", "this resolver itself"},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := config.Default()
			cfg.ResolvConf = filepath.Join(t.TempDir(), "resolv.conf")
			if tc.text != "" {
				testenv.Check(t, os.WriteFile(cfg.ResolvConf, []byte(tc.text), 0o600))
			}
			if err := routes.Check(cfg); (err != nil) != (tc.complaint != "") || err != nil && !strings.Contains(err.Error(), tc.complaint) {
				t.Errorf("got %v, want %q", err, tc.complaint)
			}
		})
	}
}

func TestCheckReadsAPipeOnce(t *testing.T) {
	for text, want := range map[string]string{"192.0.2.1 nas": "<nil>", "nas": "not an IP address"} {
		r, w, err := os.Pipe()
		testenv.Check(t, err)
		fmt.Fprintln(w, text)
		w.Close()
		cfg := configWithList(t, "")
		cfg.HostsFiles = []string{fmt.Sprint("/dev/fd/", r.Fd())}
		if got := fmt.Sprint(routes.Check(cfg)); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
		r.Close()
	}
}

// configWithList sends whatever is not blocked to a forwarder on loopback.
func configWithList(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg := config.Default()
	cfg.StateDir = t.TempDir()
	cfg.ForwardZones = map[string]config.Group{".": cfg.NewGroup(config.Server{Host: "127.0.0.1", Port: 9})}
	cfg.Blocking.Lists = []string{filepath.Join(cfg.StateDir, "ads.txt")}
	testenv.Check(t, os.WriteFile(cfg.Blocking.Lists[0], []byte(text), 0o600))
	return cfg
}

func TestAChangeOfDataDoesNotReadTheListsAgain(t *testing.T) {
	cfg := configWithList(t, "ads.example\nbad line")
	e := startEngine(t, cfg, nil)
	testenv.Check(t, os.Remove(cfg.Blocking.Lists[0]))
	zone, err := zonefile.NewZone(wire.MustName("office.example"))
	testenv.Check(t, err)
	testenv.Check(t, e.Data.AddZone(zone))
	if got := e.Routes.Current().BlockLists(); len(got) != 1 || got[0].Names != 1 || got[0].Rejected != 1 || got[0].Refreshed.IsZero() {
		t.Errorf("got %+v", got)
	}
	if msg, _ := e.Lookup(t.Context(), wire.MustName("ads.example"), wire.TypeA, false); msg.Rcode != wire.NXDomain {
		t.Errorf("got %v, want NXDOMAIN", msg.Rcode)
	}
}

func TestCheckListsNamesSkippedLines(t *testing.T) {
	cfg := configWithList(t, "ads.example\n"+strings.Repeat("bad line\n", 23))
	warnings, err := routes.CheckLists(cfg)
	if got := strings.Join(warnings, "\n"); err != nil || !strings.Contains(got, `ads.txt:2: skipped "bad line"`) || !strings.HasSuffix(got, "3 more lines") {
		t.Errorf("got %s, %v", got, err)
	}
	cfg.Blocking.RPZ = []string{"/absent.rpz"}
	if err := routes.Check(cfg); err == nil || !strings.Contains(err.Error(), "/absent.rpz") {
		t.Errorf("got %v", err)
	}
}
