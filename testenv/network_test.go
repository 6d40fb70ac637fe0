package testenv_test

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func newBare(t *testing.T) *testenv.Env {
	t.Helper()
	t.Parallel()
	return testenv.NewWith(t, zone.NewHierarchy(zone.Options{}))
}

func TestClientReachesTheEdgeFromEveryAddress(t *testing.T) {
	env := newBare(t)
	server := zone.NewServer(zone.New("example.", zone.Sample, zone.Options{}))
	for edge, clients := range map[netip.Addr][]netip.Addr{
		testenv.Edge4: slices.Concat(testenv.Clients4, []netip.Addr{testenv.Denied4}),
		testenv.Edge6: slices.Concat(testenv.Clients6, []netip.Addr{testenv.Denied6}),
	} {
		listener, err := testenv.On(env.Edge, func() (*zone.Listener, error) { return server.Listen(netip.AddrPortFrom(edge, 53)) })
		testenv.Check(t, err)
		defer listener.Close()

		server.Log.Reset()
		for _, client := range clients {
			env.Ask(t, "www.example.", dns.TypeA, testenv.To(edge), testenv.From(client))
		}
		env.Ask(t, "www.example.", dns.TypeA, testenv.To(edge), testenv.TCP)

		var seen []netip.Addr
		for _, q := range server.Log.Queries() {
			seen = append(seen, q.From.Addr())
		}
		if want := slices.Concat(clients, clients[:1]); !slices.Equal(seen, want) {
			t.Errorf("queries came from %v, want %v", seen, want)
		}
	}
	if got := env.Dig(t, "+short", "www.example."); got != "192.0.2.1\n" {
		t.Errorf("dig printed %q", got)
	}
}

func TestOnlyTheEdgeReachesServers(t *testing.T) {
	env := newBare(t)
	late := env.Tree.NewServer("late.", netip.MustParseAddr("192.0.2.53"), netip.MustParseAddr("2001:db8::53"))
	for _, addr := range late.Addrs {
		expect := func(when string, want error, options ...testenv.QueryOption) {
			t.Helper()
			if _, err := env.Exchange(".", dns.TypeSOA, append(options, testenv.To(addr))...); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", when, err, want)
			}
		}
		fromEdge := testenv.Via(env.Edge)
		expect("from the client", os.ErrDeadlineExceeded, testenv.Within(200*time.Millisecond))
		expect("from the edge", nil, fromEdge)

		env.StopServer(late)
		expect("stopped", syscall.ECONNREFUSED, fromEdge)
		testenv.Check(t, env.StartServer(late))

		testenv.Check(t, env.DisconnectUplink())
		expect("cut off", syscall.ENETUNREACH, fromEdge)
		testenv.Check(t, env.ConnectUplink())
		expect("back again", nil, fromEdge)
	}
}

func TestHostsHaveTheirOwnDevicesAndBPFFileSystem(t *testing.T) {
	env := newBare(t)
	_, err := env.Edge.Run("mkdir", "/sys/fs/bpf/pinned")
	testenv.Check(t, err)
	for _, path := range []string{"/sys/fs/bpf/pinned", "/sys/class/net/" + testenv.EdgeDevice} {
		stat := func() error { _, err := os.Stat(path); return err }
		if edge, client, machine := env.Edge.Do(stat), env.Client.Do(stat), stat(); edge != nil || client == nil || machine == nil {
			t.Errorf("want %s on the edge alone; the edge says %v, the client %v, the machine %v", path, edge, client, machine)
		}
	}
}

func TestTLSServer(t *testing.T) {
	env := newBare(t)
	root := env.Tree.ServerOf(".")
	cert, err := testenv.NewCertificate(env.Dir, "dot.test")
	testenv.Check(t, err)
	other, err := testenv.NewCertificate(env.Dir, "dot.test")
	testenv.Check(t, err)
	listener, err := env.StartTLSServer(root, root.Addrs[0], cert)
	testenv.Check(t, err)

	if reply := env.Ask(t, ".", dns.TypeSOA, askPeer(env, root.Addrs[0]), testenv.TLS(cert)); len(reply.Answer) != 1 {
		t.Errorf("got\n%v", reply)
	}
	if _, err := env.Exchange(".", dns.TypeSOA, askPeer(env, root.Addrs[0]), testenv.TLS(other)); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("trusting another authority: got %v", err)
	}
	if n := listener.Connections(); n != 2 {
		t.Errorf("got %d connections, want 2", n)
	}
}

func TestProcess(t *testing.T) {
	env := newBare(t)
	p, err := env.Edge.Start(testenv.Command("sh", "-c", "echo ready >&2; exec sleep 600"))
	testenv.Check(t, err)
	testenv.Check(t, p.AwaitLog("ready"))
	testenv.Check(t, p.Freeze())
	if err := p.Stop(syscall.SIGTERM); err == nil || err.Error() != "signal: terminated" {
		t.Errorf("a frozen program ended with %v", err)
	}
	if err := p.AwaitLog("never"); err == nil || !strings.Contains(err.Error(), "ready") {
		t.Errorf("want an error that quotes the log, got %v", err)
	}
	if _, err := env.Edge.Run("sh", "-c", "echo broken >&2; exit 3"); err == nil || !strings.HasSuffix(err.Error(), "exit status 3\nbroken\n") {
		t.Errorf("want the status and standard error, got %v", err)
	}
	if _, err := env.Edge.Run("absent-tool"); !errors.Is(err, exec.ErrNotFound) {
		t.Errorf("want %v, got %v", exec.ErrNotFound, err)
	}
}

func TestConfigWith(t *testing.T) {
	base := testenv.Config{"port": 53, "ip": "::1", "xdp": testenv.Config{"mode": "off", "linger": 1}}
	merged := base.With(testenv.XDP("native"), testenv.Config{"ip": nil, "xdp": map[string]any{"linger": 2}})
	got, err := json.Marshal([]testenv.Config{base, merged})
	testenv.Check(t, err)
	want := `[{"ip":"::1","port":53,"xdp":{"linger":1,"mode":"off"}},` +
		`{"port":53,"xdp":{"interfaces":["edge0"],"linger":2,"mode":"native"}}]`
	if string(got) != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}
