package listen

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const testTimeout = 20 * time.Second

// A scriptedHandler is a Handler that does what the text of a query says.
type scriptedHandler struct {
	held chan func() // a function for each "hold" query, which sends its reply
}

func (scriptedHandler) Answer(dst, packet []byte, from wire.Client, _ wire.Time) ([]byte, Outcome) {
	verb, argument, _ := bytes.Cut(packet, []byte(" "))
	switch string(verb) {
	case "hit":
		return append(dst, packet...), Replied
	case "whoami":
		return append(dst, from.Transport.String()+" "+from.Addr.String()...), Replied
	case "size":
		size, _ := strconv.Atoi(string(argument))
		return append(dst, strings.Repeat("x", size)...), Replied
	case "panic":
		panic("in Answer")
	case "hold", "inline", "nothing", "panic-later":
		return nil, Pending
	default:
		return nil, Ignored
	}
}

func (p scriptedHandler) Resolve(packet []byte, _ wire.Client, respond func([]byte)) {
	reply := bytes.Clone(packet)
	send := func() { respond(reply); clear(reply) }
	switch verb, _, _ := strings.Cut(string(packet), " "); verb {
	case "hold":
		p.held <- send
	case "inline":
		send()
	case "nothing":
		respond(nil)
	default:
		panic("in Resolve")
	}
}

func (scriptedHandler) Truncate(dst, packet []byte) []byte {
	return append(append(dst, "TC "...), packet...)
}

// A fixture is a Server with a scriptedHandler.
type fixture struct {
	*Server
	scriptedHandler
	t *testing.T

	logMu  sync.Mutex
	logged strings.Builder
}

func addrs(texts ...string) (parsed []netip.AddrPort) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParseAddrPort(text))
	}
	return parsed
}

func listenOn(texts ...string) func(*Options) { return func(o *Options) { o.Addrs = addrs(texts...) } }

func everyone() admit.Policy {
	return admit.Policy{Allow: []admit.Rule{{Prefix: netip.MustParsePrefix("0.0.0.0/0")}, {Prefix: netip.MustParsePrefix("::/0")}}}
}

func options(edits ...func(*Options)) Options {
	opts := Options{
		Addrs: addrs("127.0.0.1:0"), MaxUDPSize: 4096, Gate: admit.New(everyone()),
		TCPTimeout: time.Hour, TCPLimit: 64, TCPPerClient: 4,
	}
	for _, edit := range edits {
		edit(&opts)
	}
	return opts
}

// bound does not serve yet, so the queries sent first make one batch.
func bound(t *testing.T, edits ...func(*Options)) *fixture {
	t.Helper()
	f := &fixture{t: t, scriptedHandler: scriptedHandler{make(chan func(), 1000)}}
	opts := options(edits...)
	opts.Logger = slog.New(slog.NewTextHandler(f, nil))
	var err error
	f.Server, err = Bind(opts)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, f.Close()) })
	return f
}

func serving(t *testing.T, edits ...func(*Options)) *fixture {
	t.Helper()
	f := bound(t, edits...)
	f.Serve(f.scriptedHandler)
	return f
}

func (f *fixture) Write(line []byte) (int, error) {
	f.logMu.Lock()
	defer f.logMu.Unlock()
	return f.logged.Write(line)
}

func (f *fixture) timesLogged(text string) int {
	f.logMu.Lock()
	defer f.logMu.Unlock()
	return strings.Count(f.logged.String(), text)
}

// nextHeld returns the function that replies to the next "hold" query.
func (f *fixture) nextHeld() func() {
	f.t.Helper()
	eventually(f.t, "a query is held", func() bool { return len(f.held) > 0 })
	return <-f.held
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testTimeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still not so: %s", what)
		}
	}
}

func useProcessors(t *testing.T, n int) {
	old := runtime.GOMAXPROCS(n)
	t.Cleanup(func() { runtime.GOMAXPROCS(old) })
}

// A client's socket is connected, so it sees only replies from the address that it asked.
type client struct {
	net.Conn
	t         *testing.T
	transport wire.Transport
}

func (f *fixture) dial(transport wire.Transport) *client {
	f.t.Helper()
	return dial(f.t, transport, "127.0.0.1", f.Addrs()[0].String())
}

func dial(t *testing.T, transport wire.Transport, from, to string) *client {
	t.Helper()
	local := netip.AddrPortFrom(netip.MustParseAddr(from), 0)
	dialer := net.Dialer{LocalAddr: [...]net.Addr{wire.UDP: net.UDPAddrFromAddrPort(local), wire.TCP: net.TCPAddrFromAddrPort(local)}[transport]}
	conn, err := dialer.Dial(transport.String(), to)
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	testenv.Check(t, conn.SetDeadline(time.Now().Add(testTimeout)))
	return &client{conn, t, transport}
}

func framed(query string) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(query))), query...)
}

func (c *client) send(queries ...string) *client {
	c.t.Helper()
	for _, query := range queries {
		_, err := c.Write([...][]byte{wire.UDP: []byte(query), wire.TCP: framed(query)}[c.transport])
		testenv.Check(c.t, err)
	}
	return c
}

func (c *client) receive() string {
	c.t.Helper()
	reply := make([]byte, wire.MaxMessageLen)
	if c.transport == wire.UDP {
		n, err := c.Read(reply)
		testenv.Check(c.t, err)
		return string(reply[:n])
	}
	var size uint16
	testenv.Check(c.t, binary.Read(c, binary.BigEndian, &size))
	_, err := io.ReadFull(c, reply[:size])
	testenv.Check(c.t, err)
	return string(reply[:size])
}

func (c *client) expect(replies ...string) *client {
	c.t.Helper()
	for _, want := range replies {
		if got := c.receive(); got != want {
			c.t.Fatalf("got %.40q (%d bytes), want %.40q (%d bytes)", got, len(got), want, len(want))
		}
	}
	return c
}

func (c *client) expectServed() *client {
	c.t.Helper()
	return c.send("hit").expect("hit")
}

func (c *client) expectClosed() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) && !errors.Is(err, unix.ECONNRESET) {
		c.t.Fatalf("read %d bytes with error %v, want a closed connection", n, err)
	}
}

func numbered(verb string, count int) (queries []string) {
	for i := range count {
		queries = append(queries, verb+" "+strconv.Itoa(i))
	}
	return queries
}

func openFiles(t *testing.T) int {
	t.Helper()
	files, err := os.ReadDir("/proc/self/fd")
	testenv.Check(t, err)
	return len(files)
}
