package e2e

import (
	"errors"
	"net/netip"
	"os"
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

// An appliance is a daemon in its network, seen as its clients and its operator see it.
// Its methods take questions such as "www.example. A", and replies as [gist] writes them.
type appliance struct {
	*testenv.Env
	*testenv.Daemon
}

// newAppliance makes the test parallel, and builds all but the running daemon.
func newAppliance(t *testing.T, configs ...testenv.Config) appliance {
	t.Helper()
	t.Parallel()
	env := testenv.New(t)
	d, err := env.NewDaemon(configs...)
	testenv.Check(t, err)
	return appliance{env, d}
}

func (a appliance) start(t *testing.T, configs ...testenv.Config) appliance {
	t.Helper()
	testenv.Check(t, a.Configure(configs...))
	testenv.Check(t, a.Start())
	return a
}

// gist writes a reply's rcode, its AA, AD and TC flags and its answers: "NOERROR ad 192.0.2.1".
func gist(reply *dns.Msg) string {
	words := []string{dns.RcodeToString[reply.Rcode]}
	for flag, set := range map[string]bool{"aa": reply.Authoritative, "ad": reply.AuthenticatedData, "tc": reply.Truncated} {
		if set {
			words = append(words, flag)
		}
	}
	slices.Sort(words[1:])
	return strings.Join(append(words, testenv.Answers(reply)...), " ")
}

func (a appliance) try(question string, options ...testenv.QueryOption) (*dns.Msg, error) {
	name, qtype, _ := strings.Cut(question, " ")
	return a.Exchange(name, dns.StringToType[strings.ToUpper(qtype)], options...)
}

func (a appliance) want(t *testing.T, question, want string, options ...testenv.QueryOption) *dns.Msg {
	t.Helper()
	reply, err := a.try(question, options...)
	testenv.Check(t, err)
	if got := gist(reply); got != want {
		t.Fatalf("%s: got %q, want %q\n%v", question, got, want, reply)
	}
	return reply
}

// wantFailure expects SERVFAIL, with an Extended DNS Error that has the given words.
func (a appliance) wantFailure(t *testing.T, question string, words ...string) {
	t.Helper()
	cause := testenv.ExtendedError(a.want(t, question, "SERVFAIL"))
	if cause == nil {
		t.Fatalf("%s: SERVFAIL without a cause", question)
	}
	wantWords(t, cause.ExtraText, words...)
}

func (a appliance) wantSilence(t *testing.T, question string, options ...testenv.QueryOption) {
	t.Helper()
	if reply, err := a.try(question, append(options, testenv.Within(briefWait))...); err == nil {
		t.Errorf("%s: want no reply, got\n%v", question, reply)
	}
}

// wantFromKernel expects the very next reply to be the wanted one, and then the
// same with the daemon frozen.
func (a appliance) wantFromKernel(t *testing.T, question, want string, options ...testenv.QueryOption) (reply *dns.Msg) {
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
	if got := gist(reply); got != want {
		t.Fatalf("%s from the kernel: got %q, want %q", question, got, want)
	}
	return reply
}

// do runs a command that must succeed.
func (a appliance) do(t *testing.T, args ...string) string {
	t.Helper()
	out, err := a.CLI(args...)
	testenv.Check(t, err)
	return out
}

// refuses runs a command that must fail with the given words.
func (a appliance) refuses(t *testing.T, args []string, words ...string) {
	t.Helper()
	out, err := a.CLI(args...)
	if err == nil {
		t.Fatalf("%v succeeded:\n%s", args, out)
	}
	wantWords(t, out+err.Error(), words...)
}

// wontStart expects "run" to fail with the given words.
func (a appliance) wontStart(t *testing.T, words ...string) {
	t.Helper()
	a.refuses(t, []string{"run"}, words...)
}

// file writes a file beside the config, and returns its path.
func (a appliance) file(t *testing.T, name, text string) string {
	t.Helper()
	testenv.Check(t, a.WriteFile(name, text))
	return a.Dir + "/" + name
}

func (a appliance) status(t *testing.T) (status control.Status) {
	t.Helper()
	testenv.Check(t, a.JSON(&status, "status"))
	return status
}

// private starts a server, to which no delegation leads, for an unsigned zone.
func (a appliance) private(t *testing.T, origin, text string) *zone.Server {
	t.Helper()
	s := zone.NewServer(zone.New(origin, text, zone.Options{Unsigned: true}))
	addr, _ := a.Tree.NewAddrs()
	s.Addrs = []netip.Addr{addr}
	testenv.Check(t, a.StartServer(s))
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

func TestChecksComeInOrder(t *testing.T) {
	a := newAppliance(t).start(t, testenv.XDP("generic"), manyConnections)
	const question = "www.alg13.example. A"
	a.wantFromKernel(t, question, "NOERROR ad 192.0.2.1") // no fault may be overlooked for a hit

	// Each query has one fault of the list, alone and then with all later ones.
	faults := []struct {
		name  string
		edit  func(*dns.Msg)
		rcode int
	}{
		{"opcode", func(m *dns.Msg) { m.Opcode = dns.OpcodeStatus }, dns.RcodeNotImplemented},
		{"EDNS version", func(m *dns.Msg) { m.IsEdns0().SetVersion(1) }, dns.RcodeBadVers},
		{"two questions", func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) }, dns.RcodeFormatError},
		{"two OPTs", func(m *dns.Msg) { m.Extra = append(m.Extra, m.Extra[0]) }, dns.RcodeFormatError},
		{"class", func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }, dns.RcodeRefused},
		{"AXFR", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAXFR }, dns.RcodeRefused},
		{"IXFR", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeIXFR }, dns.RcodeRefused},
		{"ANY", func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeANY }, dns.RcodeSuccess},
		{"RD=0", func(m *dns.Msg) { m.RecursionDesired = false }, dns.RcodeRefused},
	}
	overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
		for i, fault := range faults {
			for _, last := range []int{i, len(faults) - 1} {
				reply, err := a.try(question, transport, func(q *testenv.Query) {
					for j := last; j >= i; j-- {
						faults[j].edit(q.Msg)
					}
				})
				testenv.Check(t, err)
				if reply.Rcode != fault.rcode || !reply.RecursionAvailable || reply.Rcode == dns.RcodeRefused && testenv.ExtendedError(reply) == nil {
					t.Errorf("%s to %s: want rcode %d, got\n%v", fault.name, faults[last].name, fault.rcode, reply)
				}
			}
		}
		a.want(t, question, "FORMERR", transport, func(q *testenv.Query) { q.Msg.Question = nil })
		a.want(t, "www.alg13.example. ANY", `NOERROR "RFC8482" ""`, transport)
		a.wantSilence(t, question, transport, func(q *testenv.Query) { q.Msg.Response = true })
		a.wantSilence(t, question, transport, testenv.From(testenv.Stranger4))
	})
}

func TestRepliesFollowTheRules(t *testing.T) {
	a := newAppliance(t).start(t, manyConnections)
	overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
		reply := a.want(t, "AliaS.alg13.example. A", "NOERROR ad www.alg13.example. 192.0.2.1", transport)
		if !reply.Response || !reply.RecursionAvailable || !reply.RecursionDesired || reply.CheckingDisabled ||
			reply.Question[0].Name != "AliaS.alg13.example." || len(reply.Answer) != 2 || len(reply.Ns) != 0 || len(reply.Extra) != 1 {
			t.Errorf("want the chain, OPT and nothing else, got\n%v", reply)
		}
		clearAD := func(q *testenv.Query) { q.Msg.AuthenticatedData = false }
		if reply = a.want(t, "www.alg13.example. A", "NOERROR 192.0.2.1", transport, clearAD, testenv.NoEDNS); len(reply.Extra) != 0 {
			t.Errorf("want no OPT, got\n%v", reply)
		}
		if reply = a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", transport, clearAD, testenv.DO); len(reply.Answer) != 2 || !reply.IsEdns0().Do() {
			t.Errorf("want DO and a signature, got\n%v", reply)
		}
		if reply = a.want(t, "www.bogus.example. A", "NOERROR 192.0.2.1", transport, testenv.CD); !reply.CheckingDisabled {
			t.Errorf("want CD, got\n%v", reply)
		}
		for question, want := range map[string]string{
			"missing.alg13.example. A":    "NXDOMAIN ad",
			"www.nsec3.example. SRV":      "NOERROR ad",
			"missing.unsigned.example. A": "NXDOMAIN",
			"dangling.alg15.example. A":   "NXDOMAIN ad missing.alg15.example.",
		} {
			wantSOAAlone(t, a.want(t, question, want, transport))
		}
	})
	a.wantFailure(t, "www.bogus.example. A")
	a.wantFailure(t, "www.expired.example. A", "expired")

	a.want(t, "medium.alg13.example. TXT", "NOERROR ad tc", testenv.NoEDNS)
	a.want(t, "huge.alg13.example. TXT", "NOERROR ad tc")
	for _, reply := range []*dns.Msg{a.Ask(t, "medium.alg13.example.", dns.TypeTXT), a.Ask(t, "huge.alg13.example.", dns.TypeTXT, testenv.TCP)} {
		if reply.Truncated || len(reply.Answer) == 0 {
			t.Errorf("want the whole answer, got\n%v", reply)
		}
	}
}

func wantSOAAlone(t *testing.T, reply *dns.Msg) {
	t.Helper()
	if len(reply.Ns) != 1 || reply.Ns[0].Header().Rrtype != dns.TypeSOA {
		t.Errorf("want one SOA as authority, got\n%v", reply)
	}
}

func TestNonRecursiveQueries(t *testing.T) {
	const found, silence = "NOERROR ad 192.0.2.1", ""
	for setting, want := range map[string]struct{ cached, uncached string }{
		"refuse":  {"REFUSED", "REFUSED"},
		"drop":    {silence, silence},
		"cache":   {found, "REFUSED"},
		"resolve": {found, found},
	} {
		t.Run(setting, func(t *testing.T) {
			a := newAppliance(t, testenv.XDP("generic"), manyConnections)
			a.start(t, testenv.Config{"non_recursive": setting, "local_records": []string{"nas.lan A 10.0.0.5"}})
			a.wantFromKernel(t, "www.alg13.example. A", found)
			overBoth(t, func(t *testing.T, transport testenv.QueryOption) {
				if a.want(t, "nas.lan. A", "NOERROR aa 10.0.0.5", clearRD, transport).RecursionDesired {
					t.Error("RD is set in the reply to a query without it")
				}
				for question, want := range map[string]string{"www.alg13.example. A": want.cached, "www.alg15.example. A": want.uncached} {
					if want == silence {
						a.wantSilence(t, question, clearRD, transport)
					} else {
						a.want(t, question, want, clearRD, transport)
					}
				}
			})
			if asked := a.Tree.Log.Count("www.alg15.example.", 0) > 0; asked != (setting == "resolve") {
				t.Errorf("a server was asked: %v", asked)
			}
		})
	}
}

func TestSpecialNamesStayHome(t *testing.T) {
	a := newAppliance(t).start(t, testenv.XDP("generic"))
	loopback6, _ := dns.ReverseAddr("::1")
	ula, _ := dns.ReverseAddr("fd00::1")
	for question, want := range map[string]string{
		"localhost. A":                "NOERROR aa 127.0.0.1",
		"app.LocalHost. AAAA":         "NOERROR aa ::1",
		"localhost. MX":               "NOERROR aa",
		"1.0.0.127.in-addr.arpa. PTR": "NOERROR aa localhost.",
		loopback6 + " PTR":            "NOERROR aa localhost.",
		"192.0.2.1. A":                "NOERROR aa 192.0.2.1",
	} {
		a.wantFromKernel(t, question, want)
	}
	for _, name := range []string{"1.0.0.10.in-addr.arpa.", "1.1.168.192.in-addr.arpa.", "1.0.31.172.in-addr.arpa.", ula, "a.invalid.", "a.onion.", "a.local.", "a.home.arpa."} {
		wantSOAAlone(t, a.wantFromKernel(t, name+" PTR", "NXDOMAIN aa"))
	}
	if asked := a.Tree.Log.Queries(); len(asked) > 0 {
		t.Errorf("servers were asked %v", asked)
	}
	testenv.Check(t, a.Configure(testenv.Config{"special_zones": false}))
	a.do(t, "reload")
	a.want(t, "a.onion. PTR", "NXDOMAIN ad")
	a.want(t, "localhost. A", "NOERROR aa 127.0.0.1")
}

func TestMalformedPacketsAreDroppedOrRefused(t *testing.T) {
	a := newAppliance(t).start(t, testenv.XDP("generic"), manyConnections)
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	const header, tail = "\x00\x00\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00", "\x00\x01\x00\x01"
	const hit = header + "\x03www\x05alg13\x07example\x00" + tail
	packets := []string{
		header + "\xc0\x0c" + tail,
		header + "\xc0\xff" + tail,
		header + "\x41a\x00" + tail,
		header + strings.Repeat("\x3f"+strings.Repeat("a", 63), 5) + "\x00" + tail,
		header[:11] + "\x01" + hit[12:] + "\x00\x00\x29\x04\xd0\x00\x00\x00\x00\xff\xff",
		header[:4] + strings.Repeat("\xff", 8) + hit[12:],
	}
	for length := range len(hit) {
		packets = append(packets, hit[:length])
	}
	for _, network := range []string{"udp", "tcp"} {
		for _, packet := range packets {
			conn, err := a.Client.Dial(network, netip.AddrPortFrom(testenv.Edge4, 53))
			testenv.Check(t, err)
			testenv.Check(t, conn.SetDeadline(time.Now().Add(20*time.Millisecond)))
			framed := dns.Conn{Conn: conn}
			if _, err := framed.Write([]byte(packet)); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatal(err)
			}
			if reply, err := framed.ReadMsg(); err == nil && reply.Rcode != dns.RcodeFormatError {
				t.Errorf("%q over %s got\n%v", packet, network, reply)
			}
			conn.Close()
		}
	}
	a.want(t, "www.alg15.example. A", "NOERROR ad 192.0.2.1", testenv.TCP)
}

func TestNoRouteToTheRootsIsNamed(t *testing.T) {
	a := newAppliance(t).start(t)
	testenv.Check(t, a.CutUplink())
	a.wantFailure(t, "www.alg13.example. A", "no route")
	testenv.Check(t, a.ConnectUplink())
	testenv.Eventually(t, "an answer once the route is back", func() bool {
		return gist(a.Ask(t, "www.alg13.example.", dns.TypeA)) == "NOERROR ad 192.0.2.1"
	})
}
