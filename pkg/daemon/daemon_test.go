package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// testConfig has one local record, and a root server on loopback that refuses every datagram.
func testConfig(t *testing.T) *config.Config {
	dir := must(os.MkdirTemp("", "daemon")) // t.TempDir may be too long for a socket
	t.Cleanup(func() { os.RemoveAll(dir) })
	cfg := config.Default()
	cfg.SetListen(netip.MustParseAddrPort("127.0.0.1:0"))
	cfg.RootServers, cfg.QueryLocalhost = []netip.AddrPort{upstreamtest.ClosedPort(t)}, true
	cfg.StateDir, cfg.ControlSocket, cfg.XDP.PinDir = filepath.Join(dir, "state"), filepath.Join(dir, "control.sock"), filepath.Join(dir, "pins")
	cfg.LocalRecords = []string{"host.lan. A 192.0.2.1"}
	return cfg
}

// start runs a daemon until the test ends, and returns once it serves.
func start(t *testing.T, cfg *config.Config, opts Options) (*Daemon, *control.Client) {
	d := must(New(cfg, opts))
	ended := make(chan error)
	go func() { ended <- d.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	client := control.NewClient(cfg.ControlSocket)
	must(client.Status(t.Context()))
	return d, client
}

func exchange(d *Daemon, network string) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: 20 * time.Second}
	reply, _, err := client.Exchange(new(dns.Msg).SetQuestion("host.lan.", dns.TypeA).SetEdns0(4096, false), d.Addrs()[0].String())
	return reply, err
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("want an error with %q, got %v", text, err)
	}
}

func TestLookup(t *testing.T) {
	cfg := testConfig(t)
	answer, err := Lookup(t.Context(), cfg, "www.example.com", dns.TypeA)
	if cause, ok := errors.AsType[*Cause](err); !ok || cause != answer.Cause || answer.Rcode != dns.RcodeServerFailure {
		t.Errorf("want SERVFAIL with its cause, got %+v, %v", answer, err)
	}
	if answer, err := Lookup(t.Context(), cfg, "x.invalid", dns.TypeA); err != nil || answer.Rcode != dns.RcodeNameError || len(answer.Authority) != 1 {
		t.Errorf("want NXDOMAIN with an SOA, got %+v, %v", answer, err)
	}
	if _, err := os.Stat(cfg.StateDir); err == nil {
		t.Error("a lookup made the state folder")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	cfg.RootServers = []netip.AddrPort{upstreamtest.Start(t, upstreamtest.Silent).Addr}
	if _, err := Lookup(ended, cfg, "www.example.com", dns.TypeA); !errors.Is(err, context.Canceled) {
		t.Errorf("want the context's error, got %v", err)
	}
	d, _ := start(t, cfg, Options{})
	if answer := must(d.Lookup(t.Context(), "HOST.lan", dns.TypeA)); len(answer.Records) != 1 {
		t.Errorf("got %+v", answer)
	}
}

func TestASecondInstanceLeavesTheFirstAlone(t *testing.T) {
	first := testConfig(t)
	d, client := start(t, first, Options{})
	for why, share := range map[string]func(*config.Config){
		"address already in use":    func(c *config.Config) { c.SetListen(d.Addrs()...) },
		"another shortstop answers": func(c *config.Config) { c.ControlSocket = first.ControlSocket },
		"state_dir of its own":      func(c *config.Config) { c.StateDir = first.StateDir },
	} {
		cfg := testConfig(t)
		own := filepath.Dir(cfg.StateDir)
		share(cfg)
		_, err := New(cfg, Options{})
		wantError(t, err, why)
		if left := must(os.ReadDir(own)); len(left) > 0 {
			t.Errorf("%s: left %v behind", why, left)
		}
	}
	must(client.Status(t.Context()))
	must(exchange(d, "udp"))
}

func TestControlSocket(t *testing.T) {
	cfg := testConfig(t)
	stale := must(net.ListenUnix("unix", &net.UnixAddr{Name: cfg.ControlSocket}))
	stale.SetUnlinkOnClose(false)
	stale.Close()
	testenv.Eventually(t, "the socket is stale", func() bool { _, err := net.Dial("unix", cfg.ControlSocket); return err != nil })
	start(t, cfg, Options{})
	if mode := must(os.Stat(cfg.ControlSocket)).Mode().Perm(); mode != 0o660 {
		t.Errorf("the mode is %v", mode)
	}

	cfg = testConfig(t)
	must(os.Create(cfg.ControlSocket)).Close()
	_, err := New(cfg, Options{})
	wantError(t, err, "no socket")
	must(os.Stat(cfg.ControlSocket))

	cfg.ControlSocket += strings.Repeat("x", 108)
	_, err = New(cfg, Options{})
	wantError(t, err, "shorter")
}

func TestOnlyAutoModeFallsBackToUserspace(t *testing.T) {
	cfg := testConfig(t)
	cfg.XDP.Interfaces, cfg.XDP.CacheEntries, cfg.XDP.Mode = []string{"absent0"}, 1024, "generic"
	failed := must(New(cfg, Options{}))
	wantError(t, failed.Run(t.Context()), `xdp.mode is "generic"`)
	wantError(t, failed.Run(t.Context()), "only once")

	cfg.XDP.Mode = "auto" // with the same files, which the failure must have released
	d, client := start(t, cfg, Options{})
	must(exchange(d, "udp"))
	if x := must(client.Status(t.Context())).XDP; x.Active || x.Reason == "" || len(x.Interfaces) != 1 || x.Interfaces[0].Mode != "userspace" {
		t.Errorf("got %+v", x)
	}
	if warnings := must(d.Reload()); len(warnings) != 1 || !strings.Contains(warnings[0], "absent0") {
		t.Errorf("want the device tried again, got %q", warnings)
	}
}

func TestReload(t *testing.T) {
	first := testConfig(t)
	next, level := *first, new(slog.LevelVar)
	d, _ := start(t, first, Options{LogLevel: level, LoadConfig: func() (*config.Config, error) { return new(next), nil }})

	next.LogLevel, next.EDNSBufferSize, next.StateDir = slog.LevelDebug, 1400, first.StateDir+"2"
	if warnings := must(d.Reload()); len(warnings) != 1 || !strings.HasPrefix(warnings[0], "state_dir") {
		t.Errorf("want a warning of state_dir, got %q", warnings)
	}
	if size := must(exchange(d, "udp")).IsEdns0().UDPSize(); size != 1400 || level.Level() != slog.LevelDebug {
		t.Errorf("the EDNS size is %d and the level %v", size, level.Level())
	}

	next.Allow, next.HostsFiles = []config.AccessRule{{Prefix: netip.MustParsePrefix("192.0.2.0/24")}}, []string{first.StateDir + "/absent"}
	_, err := d.Reload()
	wantError(t, err, "absent")
	must(exchange(d, "tcp"))

	next.HostsFiles = nil
	must(d.Reload())
	if reply, err := exchange(d, "tcp"); err == nil {
		t.Errorf("a client outside the new access list got %v", reply)
	}
}

func TestLookupGivesNXDOMAINForACompactDenial(t *testing.T) {
	root := zone.New(".", "", zone.Options{})
	server := zone.NewServer(root)
	server.SetHooks(zone.For("missing.", 0, zone.Rewrite(func(m *dns.Msg) {
		nsec := zone.Parse(".", `missing NSEC \000.missing. RRSIG NSEC NXNAME`)
		m.Rcode, m.Ns = dns.RcodeSuccess, append(root.Sign(root.RRset(".", dns.TypeSOA)...), root.Sign(nsec...)...)
	})))
	listener, err := server.Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	testenv.Check(t, err)
	defer listener.Close()

	cfg := config.Default()
	cfg.StateDir, cfg.RootServers = t.TempDir(), []netip.AddrPort{listener.Addr}
	cfg.TrustAnchors, cfg.BuiltinAnchors = []string{root.DS()[0].String()}, false
	if answer, err := Lookup(t.Context(), cfg, "missing", dns.TypeA); err != nil || answer.Rcode != dns.RcodeNameError {
		t.Errorf("got %+v, %v", answer, err)
	}
}
