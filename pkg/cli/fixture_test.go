package cli

import (
	"context"
	"encoding/json"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

type settings = map[string]any

// A site is a config whose only root server is a signed one on loopback, with zone.Sample in it.
type site struct {
	*testing.T
	dir    string
	config settings
	root   *zone.Server
	log    lockedBuffer
}

func newSite(t *testing.T, more settings) *site {
	t.Helper()
	dir, err := os.MkdirTemp("", "cli") // t.TempDir may be too long for a socket
	testenv.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	tree := zone.NewHierarchy(zone.Options{})
	tree.ZoneOf(".").Add(zone.Sample + "\nevil TXT \"\\027[2J\\010\\155\"\n")
	s := &site{T: t, dir: dir, root: tree.ServerOf(".")}
	listener, err := s.root.Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	testenv.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	s.config = settings{
		"listen": []string{"127.0.0.1:0"}, "root_servers": []netip.AddrPort{listener.Addr}, "trust_anchors": tree.TrustAnchors(),
		"state_dir": "state", "control_socket": "control.sock", "xdp": settings{"pin_dir": "pins"}, "scripting": settings{"enabled": true},
	}
	s.configure(more)
	return s
}

// withAndWithoutDaemon runs a test both ways.
func withAndWithoutDaemon(t *testing.T, more settings, test func(*site)) {
	t.Parallel()
	t.Run("alone", func(t *testing.T) { test(newSite(t, more)) })
	t.Run("daemon", func(t *testing.T) {
		s := newSite(t, more)
		s.start()
		test(s)
	})
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) write(name, text string) (path string) {
	s.Helper()
	testenv.Check(s, os.WriteFile(s.path(name), []byte(text), 0o600))
	return s.path(name)
}

func (s *site) read(name string) string {
	s.Helper()
	text, err := os.ReadFile(s.path(name))
	testenv.Check(s, err)
	return string(text)
}

func (s *site) configure(more settings) {
	maps.Copy(s.config, more)
	text, _ := json.MarshalIndent(s.config, "", " ")
	s.write("config.json", string(text))
}

// start runs the daemon until stop is called or the test ends.
func (s *site) start(flags ...string) (stop func()) {
	s.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if status := Main(ctx, append([]string{"run", "--config", s.path("config.json")}, flags...), nil, &s.log, &s.log); status != 0 {
			s.Errorf("run ended with status %d:\n%s", status, s.log.String())
		}
	}()
	stop = func() { cancel(); <-ended }
	s.Cleanup(stop)
	testenv.Eventually(s, "the daemon answers", func() bool { return s.Failed() || s.run("", "status").status == 0 })
	return stop
}

type result struct {
	stdout, stderr string
	status         int
}

func (s *site) run(stdin string, args ...string) result {
	var stdout, stderr lockedBuffer
	status := Main(s.Context(), append([]string{"--config", s.path("config.json")}, args...), strings.NewReader(stdin), &stdout, &stderr)
	return result{stdout.String(), stderr.String(), status}
}

// prints checks that a command succeeds and prints want, however it is spaced.
func (s *site) prints(want string, args ...string) result {
	s.Helper()
	r := s.run("", args...)
	if r.status != 0 || !strings.Contains(strings.Join(strings.Fields(r.stdout), " "), want) {
		s.Fatalf("%q: want success and %q, got status %d:\n%s%s", args, want, r.status, r.stdout, r.stderr)
	}
	return r
}

// fails checks that a command fails, and says why.
func (s *site) fails(why string, args ...string) result {
	s.Helper()
	r := s.run("", args...)
	if r.status == 0 || !strings.Contains(r.stderr, why) {
		s.Fatalf("%q: want failure with %q, got status %d:\n%s%s", args, why, r.status, r.stdout, r.stderr)
	}
	return r
}

func decoded[T any](s *site, args ...string) (value T) {
	s.Helper()
	r := s.prints("", append(args, "--json")...)
	if err := json.Unmarshal([]byte(r.stdout), &value); err != nil {
		s.Fatalf("%q: %v\n%s", args, err, r.stdout)
	}
	return value
}

// serves checks the last record that the daemon gives over UDP.
func (s *site) serves(name, want string) {
	s.Helper()
	addr := decoded[control.Status](s, "status").Listen[0]
	reply, _, err := (&dns.Client{Timeout: timeout}).Exchange(new(dns.Msg).SetQuestion(name, dns.TypeA), addr.String())
	if err != nil || len(reply.Answer) == 0 || dns.Field(reply.Answer[len(reply.Answer)-1], 1) != want {
		s.Fatalf("%s: want %s, got %v, %v", name, want, reply, err)
	}
}

const timeout = 20 * time.Second

type lockedBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
