package iterate_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/fake"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A script is all that a Walk must ask, in order, as lines of "request -> response".
// A request is "address name type", perhaps with "RD", or "lookup name type".
// The root is at 10.0.0.1.
type script []string

// A scriptedTask plays a script, and has each call return async.ErrPending first.
type scriptedTask struct {
	*testing.T
	script  script
	pending bool
}

func (*scriptedTask) Epoch() *cache.Epoch { return new(cache.Epoch) }
func (*scriptedTask) Now() time.Time      { return time.Unix(1_800_000_000, 0) }
func (*scriptedTask) Trace() *trace.Trace { return nil }
func (*scriptedTask) Exhausted() error    { return nil }
func (*scriptedTask) OutOfTime() bool     { return false }

func (*scriptedTask) KnownAddresses(host wire.Name) []netip.Addr {
	if host == wire.MustName("cached.net.") {
		return []netip.Addr{netip.MustParseAddr("10.0.0.7")}
	}
	return nil
}

func (s *scriptedTask) respond(request string) (string, error) {
	if s.pending = !s.pending; s.pending {
		return "", async.ErrPending
	}
	if len(s.script) == 0 {
		s.Fatalf("got %q after the end of the script", request)
	}
	want, response, _ := strings.Cut(s.script[0], " -> ")
	if prefix, isPattern := strings.CutSuffix(want, "*"); request != want && (!isPattern || !strings.HasPrefix(request, prefix)) {
		s.Fatalf("got %q, want %q", request, want)
	}
	if s.script = s.script[1:]; response == "timeout" {
		return "", wire.Errorf(wire.EDENoReachableAuthority, "no reply")
	}
	return response, nil
}

func (s *scriptedTask) Addresses(_ wire.Name, q wire.Question) ([]netip.Addr, error) {
	response, err := s.respond(fmt.Sprint("lookup ", q))
	if err != nil || response == "nodata" {
		return nil, err
	}
	return []netip.Addr{netip.MustParseAddr(response)}, nil
}

// Ask takes any response that it has no word for as the records of a referral.
func (s *scriptedTask) Ask(q *iterate.Query) (*wire.Message, error) {
	request, name := fmt.Sprint(q.Addr.Addr(), " ", q.Question), q.Question.Name.String()
	if q.Flags.Has(wire.RD) {
		request += " RD"
	}
	response, err := s.respond(request)
	if err != nil {
		return nil, err
	}
	m := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion(name, uint16(q.Question.Type)))
	switch response {
	case "answer", "recursed":
		m.Authoritative, m.RecursionAvailable, m.Answer = response == "answer", response == "recursed", zone.Parse(".", name+" A 192.0.2.1")
	case "NOERROR", "NXDOMAIN", "REFUSED":
		m.Authoritative, m.Rcode, m.Ns = true, dns.StringToRcode[response], zone.Parse(q.Zone.String(), "@ SOA ns host 1 1 1 1 60")
	default:
		records := zone.Parse(".", strings.ReplaceAll(response, "; ", "\n"))
		m.Ns, m.Extra = slices.DeleteFunc(slices.Clone(records), func(rr dns.RR) bool { return rr.Header().Rrtype != dns.TypeNS }), records
	}
	packet, err := m.Pack()
	testenv.Check(s, err)
	return wire.ParseReply(packet)
}

// lowestFirst picks the lowest address, so that the Walk's shuffling does not show.
type lowestFirst struct{ fake.Transport }

func (lowestFirst) Pick(addrs []netip.AddrPort, _ time.Time) (int, upstream.State) {
	return slices.Index(addrs, slices.MinFunc(addrs, netip.AddrPort.Compare)), upstream.Healthy
}

type walkCase struct {
	names   string // resolved for type A, one after the other
	options func(*iterate.Options)
	script  script
	fails   string
}

func runWalks(t *testing.T, cases map[string]walkCase) {
	t.Helper()
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			opts := iterate.Options{
				Transport: lowestFirst{}, Cache: cache.New(1 << 20), Roots: []netip.AddrPort{netip.MustParseAddrPort("10.0.0.1:53")},
				IPv4: true, IPv6: true, Minimise: true, MaxTTL: 3600,
			}
			if c.options != nil {
				c.options(&opts)
			}
			it, task := iterate.New(t.Context(), opts), &scriptedTask{T: t, script: c.script}
			for name := range strings.FieldsSeq(c.names) {
				if err := task.walk(it, wire.MustName(name)); (err != nil) != (c.fails != "") || !strings.Contains(fmt.Sprint(err), c.fails) {
					t.Errorf("%s: got the error %v, want %q", name, err, c.fails)
				}
			}
			if len(task.script) > 0 {
				t.Errorf("never asked: %q", task.script)
			}
		})
	}
}

func (s *scriptedTask) walk(it *iterate.Iterator, name wire.Name) error {
	var w iterate.Walk
	now := wire.Time(s.Now().Unix())
	it.Begin(&w, s, it.ClosestCut(wire.Root, name, now, now), wire.NewQuestion(name, wire.TypeA))
	answer, err := w.Next()
	for async.Pending(err) {
		answer, err = w.Next()
	}
	if err == nil && (answer.Chain[0].Name != name || len(answer.Chain[0].Answer) != 1) {
		return errors.New("the answer has no address")
	}
	return err
}

const (
	toOne  = "10.0.0.1 x. A -> x. NS ns.x.; ns.x. A 10.0.0.2"
	toTwo  = toOne + "; ns.x. A 10.0.0.3"
	toMany = toTwo + "; ns.x. A 10.0.0.4; ns.x. A 10.0.0.5"
)

func TestReferrals(t *testing.T) {
	runWalks(t, map[string]walkCase{
		"are followed and cached": {names: "a.y.x. b.y.x. c.x.", script: script{
			toOne, "10.0.0.2 y.x. A -> y.x. NS ns.y.x.; ns.y.x. A 10.0.0.3",
			"10.0.0.3 a.y.x. A -> answer", "10.0.0.3 b.y.x. A -> answer", "10.0.0.2 c.x. A -> answer",
		}},
		"with a TTL of 0 serve once": {names: "a.x. b.x.", script: script{
			"10.0.0.1 x. A -> x. 0 NS ns.x.; ns.x. A 10.0.0.2", "10.0.0.2 a.x. A -> answer", toOne, "10.0.0.2 b.x. A -> answer",
		}},
		"upwards are not followed": {names: "a.x.", fails: "lame", script: script{toOne, "10.0.0.2 a.x. A -> . NS ns.x.; ns.x. A 10.0.0.9"}},
		"lose glue from outside the sender's zone": {names: "a.x.", script: script{
			toOne, "10.0.0.2 a.x. A -> a.x. NS ns.net.; ns.net. A 10.0.0.9", "lookup ns.net. A -> 10.0.0.3", "10.0.0.3 a.x. A -> answer",
		}},
	})
}

func TestQNAMEMinimisation(t *testing.T) {
	const full = "10.0.0.2 a.b.c.x. A -> answer"
	runWalks(t, map[string]walkCase{
		"adds a label at a time, and remembers names that are no cut": {names: "a.b.c.x. d.b.c.x.", script: script{
			toOne, "10.0.0.2 c.x. A -> NOERROR", "10.0.0.2 b.c.x. A -> answer", full, "10.0.0.2 d.b.c.x. A -> answer",
		}},
		"can be turned off": {names: "a.b.c.x.", options: func(o *iterate.Options) { o.Minimise = false }, script: script{
			"10.0.0.1 a.b.c.x. A -> x. NS ns.x.; ns.x. A 10.0.0.2", full,
		}},
		"ends at NXDOMAIN":  {names: "a.b.c.x.", script: script{toOne, "10.0.0.2 c.x. A -> NXDOMAIN", full}},
		"ends at a timeout": {names: "a.b.c.x.", script: script{toOne, "10.0.0.2 c.x. A -> timeout", full}},
		"ends after three servers, and makes none of them lame": {names: "a.b.c.x.", script: script{
			toMany, "10.0.0.2 c.x. A -> REFUSED", "10.0.0.3 c.x. A -> REFUSED", "10.0.0.4 c.x. A -> REFUSED", full,
		}},
	})
}

func TestOrderOfServers(t *testing.T) {
	runWalks(t, map[string]walkCase{
		"a lame one comes last for later names": {names: "a.x. b.x.", script: script{
			toTwo, "10.0.0.2 a.x. A -> REFUSED", "10.0.0.3 a.x. A -> answer", "10.0.0.3 b.x. A -> REFUSED", "10.0.0.2 b.x. A -> answer",
		}},
		"a recursive-only one is not believed while another answers": {names: "a.x.", script: script{
			toTwo, "10.0.0.2 a.x. A -> recursed", "10.0.0.3 a.x. A -> answer",
		}},
		"the last resorts are the lame, the recursive-only, then the silent": {names: "a.x. b.x.", script: script{
			toMany, "10.0.0.2 a.x. A -> timeout", "10.0.0.3 a.x. A -> timeout", "10.0.0.4 a.x. A -> REFUSED", "10.0.0.5 a.x. A -> answer",
			"10.0.0.2 b.x. A -> timeout", "10.0.0.3 b.x. A -> recursed", "10.0.0.5 b.x. A -> REFUSED",
			"10.0.0.4 b.x. A -> REFUSED", "10.0.0.3 b.x. A RD -> timeout", "10.0.0.2 b.x. A -> answer",
		}},
	})
}

func TestGluelessDelegations(t *testing.T) {
	const refer = "10.0.0.1 x. A -> "
	runWalks(t, map[string]walkCase{
		"AAAA is looked up after A": {names: "a.x.", script: script{
			refer + "x. NS ns.net.", "lookup ns.net. A -> nodata", "lookup ns.net. AAAA -> 2001:db8::2", "2001:db8::2 a.x. A -> answer",
		}},
		"a cached address needs no look-up": {names: "a.x.", script: script{refer + "x. NS cached.net.", "10.0.0.7 a.x. A -> answer"}},
		"glue is used up first": {names: "a.x.", script: script{
			toOne + "; x. NS ns.net.", "10.0.0.2 a.x. A -> REFUSED", "lookup ns.net. A -> 10.0.0.3", "10.0.0.3 a.x. A -> answer",
		}},
		"a server within the zone is not looked up": {names: "a.x.", fails: "may be asked", script: script{refer + "x. NS ns.x."}},
		"failed look-ups are limited": {names: "a.x.", fails: "limit of 5 failed look-ups", script: append(
			script{refer + "x. NS a.; x. NS b.; x. NS c.; x. NS d.; x. NS e.; x. NS f."}, slices.Repeat(script{"lookup * -> timeout"}, 5)...,
		)},
	})
}

func TestAddressFilters(t *testing.T) {
	const refer, both = "10.0.0.1 x. A -> x. NS ns.x.; ns.x. ", toOne + "; ns.x. AAAA 2001:db8::2"
	cases := map[string]walkCase{
		"IPv4 is off": {names: "a.x.", options: func(o *iterate.Options) { o.IPv4 = false }, script: script{both, "2001:db8::2 a.x. A -> answer"}},
		"IPv6 is off": {names: "a.x.", options: func(o *iterate.Options) { o.IPv6 = false }, fails: "REFUSED", script: script{both, "10.0.0.2 a.x. A -> REFUSED"}},
		"loopback is allowed": {names: "a.x.", options: func(o *iterate.Options) { o.QueryLocalhost = true }, script: script{
			refer + "A 127.0.0.1", "127.0.0.1 a.x. A -> answer",
		}},
	}
	for _, glue := range []string{"A 127.0.0.1", "A 0.1.2.3", "A 224.0.0.1", "A 169.254.1.1", "AAAA ::1", "AAAA fe80::1", "AAAA ::ffff:10.0.0.2"} {
		cases[glue] = walkCase{names: "a.x.", fails: "may be asked", script: script{refer + glue}}
	}
	runWalks(t, cases)
}
