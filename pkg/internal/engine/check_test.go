package engine

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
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
				if err := os.WriteFile(cfg.ResolvConf, []byte(tc.text), 0o600); err != nil {
					t.Fatal(err)
				}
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
		if err != nil {
			t.Fatal(err)
		}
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
