package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// briefWait is how long a query waits that is meant to get no reply, or may be repeated.
const briefWait = 300 * time.Millisecond

// A fixture is a daemon in its network, seen as its clients and its operator see it.
// Its methods take questions such as "www.example. A", and replies as [summary] writes them.
type fixture struct {
	*testenv.Env
	*testenv.Daemon
}

// newFixture makes the test parallel, and builds all but the running daemon.
func newFixture(t *testing.T, configs ...testenv.Config) fixture {
	t.Helper()
	t.Parallel()
	env := testenv.New(t)
	d, err := env.NewDaemon(configs...)
	testenv.Check(t, err)
	return fixture{env, d}
}

func (a fixture) start(t *testing.T, configs ...testenv.Config) fixture {
	t.Helper()
	testenv.Check(t, a.Configure(configs...))
	testenv.Check(t, a.Start())
	return a
}

// summary writes a reply's rcode, its AA, AD and TC flags and its answers: "NOERROR ad 192.0.2.1".
func summary(reply *dns.Msg) string {
	words := []string{dns.RcodeToString[reply.Rcode]}
	for flag, set := range map[string]bool{"aa": reply.Authoritative, "ad": reply.AuthenticatedData, "tc": reply.Truncated} {
		if set {
			words = append(words, flag)
		}
	}
	slices.Sort(words[1:])
	return strings.Join(append(words, testenv.Answers(reply)...), " ")
}

func (a fixture) try(question string, options ...testenv.QueryOption) (*dns.Msg, error) {
	name, qtype, _ := strings.Cut(question, " ")
	return a.Exchange(name, dns.StringToType[strings.ToUpper(qtype)], options...)
}

func (a fixture) want(t *testing.T, question, want string, options ...testenv.QueryOption) *dns.Msg {
	t.Helper()
	reply, err := a.try(question, options...)
	testenv.Check(t, err)
	if got := summary(reply); got != want {
		t.Fatalf("%s: got %q, want %q\n%v", question, got, want, reply)
	}
	return reply
}

// awaitAnswer asks until it gets the wanted reply.
func (a fixture) awaitAnswer(t *testing.T, question, want string) {
	t.Helper()
	testenv.Eventually(t, want+" for "+question, func() bool {
		reply, err := a.try(question)
		testenv.Check(t, err)
		return summary(reply) == want
	})
}

// wantFailure expects SERVFAIL, with an Extended DNS Error that has the given words.
func (a fixture) wantFailure(t *testing.T, question string, words ...string) {
	t.Helper()
	cause := testenv.ExtendedError(a.want(t, question, "SERVFAIL"))
	if cause == nil {
		t.Fatalf("%s: SERVFAIL without a cause", question)
	}
	wantWords(t, cause.ExtraText, words...)
}

func (a fixture) wantSilence(t *testing.T, question string, options ...testenv.QueryOption) {
	t.Helper()
	if reply, err := a.try(question, append(options, testenv.Within(briefWait))...); err == nil {
		t.Errorf("%s: want no reply, got\n%v", question, reply)
	}
}

// wantFromKernel expects the very next reply to be the wanted one, and then the
// same with the daemon frozen.
func (a fixture) wantFromKernel(t *testing.T, question, want string, options ...testenv.QueryOption) (reply *dns.Msg) {
	t.Helper()
	testenv.Eventually(t, "the kernel's answer to "+question, func() bool {
		a.want(t, question, want, options...)
		time.Sleep(10 * time.Millisecond) // saves most of the waits for a reply that can't come yet
		testenv.Check(t, a.Freeze())
		var err error
		reply, err = a.try(question, append(options, testenv.Within(briefWait))...)
		testenv.Check(t, a.Thaw())
		return err == nil
	})
	if got := summary(reply); got != want {
		t.Fatalf("%s from the kernel: got %q, want %q", question, got, want)
	}
	return reply
}

// do runs a command that must succeed.
func (a fixture) do(t *testing.T, args ...string) string {
	t.Helper()
	out, err := a.CLI(args...)
	testenv.Check(t, err)
	return out
}

// refuses runs a command that must fail with the given words.
func (a fixture) refuses(t *testing.T, args []string, words ...string) {
	t.Helper()
	out, err := a.CLI(args...)
	if err == nil {
		t.Fatalf("%v succeeded:\n%s", args, out)
	}
	wantWords(t, out+err.Error(), words...)
}

// wantStartFailure expects "run" to fail with the given words.
func (a fixture) wantStartFailure(t *testing.T, words ...string) {
	t.Helper()
	a.refuses(t, []string{"run"}, words...)
}

// file writes a file beside the config, and returns its path.
func (a fixture) file(t *testing.T, name, text string) string {
	t.Helper()
	testenv.Check(t, a.WriteFile(name, text))
	return a.Dir + "/" + name
}

func (a fixture) status(t *testing.T) control.Status {
	t.Helper()
	status, err := a.Status()
	testenv.Check(t, err)
	return status
}

// privateZone starts a server, to which no delegation leads, for an unsigned zone.
func (a fixture) privateZone(t *testing.T, origin, text string) *zone.Server {
	t.Helper()
	s, err := a.StartPrivateZone(origin, text)
	testenv.Check(t, err)
	return s
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("want %q in\n%s", word, text)
		}
	}
}

func clearRD(q *testenv.Query) { q.Msg.RecursionDesired = false }

func inClass(class uint16) testenv.QueryOption {
	return func(q *testenv.Query) { q.Msg.Question[0].Qclass = class }
}

// overBoth runs a subtest for UDP and one for TCP.
func overBoth(t *testing.T, test func(*testing.T, testenv.QueryOption)) {
	t.Run("UDP", func(t *testing.T) { test(t, func(*testenv.Query) {}) })
	t.Run("TCP", func(t *testing.T) { test(t, testenv.TCP) })
}

// manyConnections is for tests that open connections faster than the daemon sees them close.
var manyConnections = testenv.Config{"tcp_per_ip_limit": 64}
