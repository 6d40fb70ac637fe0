package engine

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// configWithList sends whatever is not blocked to a forwarder on loopback.
func configWithList(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg := config.Default()
	cfg.StateDir = t.TempDir()
	cfg.ForwardZones = map[string]config.Group{".": cfg.NewGroup(config.Server{Host: "127.0.0.1", Port: 9})}
	cfg.Blocking.Lists = []string{filepath.Join(cfg.StateDir, "ads.txt")}
	if err := os.WriteFile(cfg.Blocking.Lists[0], []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestAChangeOfDataDoesNotReadTheListsAgain(t *testing.T) {
	cfg := configWithList(t, "ads.example\nbad line")
	e, err := New(cfg, Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()
	if err := os.Remove(cfg.Blocking.Lists[0]); err != nil {
		t.Fatal(err)
	}
	if err := e.Data.AddZone(zonefile.Zone{Name: wire.MustName("office.example")}); err != nil {
		t.Fatal(err)
	}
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
