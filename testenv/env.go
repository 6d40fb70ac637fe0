package testenv

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// An Env is a [Network] for a test. Its own methods take the test or subtest
// that calls them, and fail it where the network's would return an error.
type Env struct{ *Network }

// New is [NewWith] for [zone.Standard].
func New(tb testing.TB) *Env {
	tb.Helper()
	return NewWith(tb, zone.Standard())
}

// NewWith builds a network around tree, or skips the test if it lacks root.
// The network ends with the test, and on failure the programs' logs are shown.
func NewWith(tb testing.TB, tree *zone.Hierarchy) *Env {
	tb.Helper()
	need.Root(tb)
	network, err := NewNetwork(tree)
	if errors.Is(err, syscall.EPERM) {
		need.Lack(tb, "the right to make namespaces: "+err.Error())
	}
	Check(tb, err)
	tb.Cleanup(func() {
		if tb.Failed() {
			showLogs(tb, network)
		}
		Check(tb, network.Close())
	})
	return &Env{network}
}

func showLogs(tb testing.TB, n *Network) {
	const maxLines = 200
	for _, host := range n.hosts() {
		for _, p := range host.Processes() {
			lines := strings.Split(p.Log(), "\n")
			tb.Logf("log of %s on %s:\n%s", p.Name, host.Name, strings.Join(lines[max(0, len(lines)-maxLines):], "\n"))
		}
	}
}

// Check ends the test if err is not nil.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Eventually is [Await] for a test.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	Check(tb, Await(what, done))
}

// Shortstop is [Network.StartDaemon] for a test.
func (e *Env) Shortstop(tb testing.TB, configs ...Config) *Daemon {
	tb.Helper()
	d, err := e.StartDaemon(configs...)
	Check(tb, err)
	return d
}

// NSD is [Network.StartNSD] for a test, at new addresses.
func (e *Env) NSD(tb testing.TB, zones ...*zone.Zone) *Peer {
	tb.Helper()
	need.Program(tb, "nsd", "nsd")
	p, err := e.StartNSD(PeerOptions{}, zones...)
	Check(tb, err)
	return p
}

// Unbound is [Network.StartUnbound] for a test, at new addresses and with more lines of config.
func (e *Env) Unbound(tb testing.TB, config ...string) *Peer {
	tb.Helper()
	need.Program(tb, "unbound", "unbound")
	p, err := e.StartUnbound(PeerOptions{Config: strings.Join(config, "\n")})
	Check(tb, err)
	return p
}

// Ask is [Network.Exchange] for a test.
func (e *Env) Ask(tb testing.TB, name string, qtype uint16, options ...QueryOption) *dns.Msg {
	tb.Helper()
	reply, err := e.Exchange(name, qtype, options...)
	Check(tb, err)
	return reply
}

// Dig runs dig on the client and returns its output. It asks the edge's IPv4
// address, unless an argument starts with "@".
func (e *Env) Dig(tb testing.TB, args ...string) string {
	tb.Helper()
	need.Program(tb, "dig", "bind9-dnsutils")
	if !slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "@") }) {
		args = append([]string{"@" + Edge4.String()}, args...)
	}
	out, err := e.Client.Run("dig", append([]string{"-r", "+timeout=15"}, args...)...)
	if err != nil {
		tb.Fatalf("%v%s", err, out)
	}
	return out
}

// WaitTimeout is how long anything is waited for. It is long because it matters
// only when something is wrong, and test machines are busy.
const WaitTimeout = time.Minute

// Await polls until done reports true. The error names what did not happen.
func Await(what string, done func() bool) error {
	deadline := time.Now().Add(WaitTimeout)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %v for %s", WaitTimeout, what)
		}
		time.Sleep(pause)
	}
	return nil
}

// Main runs a command of the test environment, and exits if it fails. A signal
// only ends ctx, so that run removes what it has made.
func Main(name string, run func(ctx context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGPIPE)
	err := run(ctx)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}
