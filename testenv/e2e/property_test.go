package e2e

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var (
	seedCount   = flag.Int("seeds", 2, "how many sequences of changes to try")
	firstSeed   = flag.Int("seed", 1, "the seed of the first sequence of changes")
	changeCount = flag.Int("changes", 40, "the changes in each sequence")
)

// After every change, each node of a fleet answers as a daemon does that was started
// on that state with nothing cached, and names that no change concerns stay in its kernel.
func TestAnswersAfterChangesAreThoseOfANewDaemon(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			h := newChangeHistory(t, seed)
			for n := 0; n < *changeCount && !t.Failed(); n++ {
				h.step(t, h.source.next())
			}
			if t.Failed() {
				t.Logf("repeat with -seed %d -seeds 1 -changes %d; the changes were\n%s", seed, len(h.done), strings.Join(h.done, "\n"))
			}
		})
	}
}

// A probe is a question, and the bits that select one of its cached answers.
type probe struct {
	name   string
	qtype  uint16
	do, cd bool
}

var unrelatedProbes = []probe{
	{name: "www.alg15.example.", qtype: dns.TypeA, do: true},
	{name: "alias.nsec3.example.", qtype: dns.TypeA},
	{name: "missing.alg15.example.", qtype: dns.TypeA},
	{name: "www.unsigned.test.", qtype: dns.TypeAAAA},
	{name: "www.still.test.", qtype: dns.TypeA},
	{name: "printer.lan.", qtype: dns.TypeA},
}

// A changeHistory is a fleet that goes through changes, and the daemon that it is compared with.
type changeHistory struct {
	*fleet
	source  *changeSource
	fresh   fleetNode
	servers []*zone.Server
	probes  []probe
	done    []string
}

func newChangeHistory(t *testing.T, seed int) *changeHistory {
	h := &changeHistory{fleet: newFleet(t, 0)}
	h.source = &changeSource{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), tree: h.Tree, groups: map[string]testenv.Config{}}
	still := h.startServers(t)
	var scripted []string
	for _, origin := range changedZones {
		scripted = append(scripted, "wild."+origin)
		for _, label := range changedNames {
			h.probes = append(h.probes, probe{name: label + "." + origin, qtype: dns.TypeA})
		}
		h.probes = append(h.probes,
			probe{name: "alias." + origin, qtype: dns.TypeA, do: true}, probe{name: "www." + origin, qtype: dns.TypeA, cd: true},
			probe{name: "alias." + origin, qtype: dns.TypeAAAA}, probe{name: "a.b.ent." + origin, qtype: dns.TypeAAAA},
			probe{name: origin, qtype: dns.TypeSOA}, probe{name: origin, qtype: dns.TypeDS})
	}
	h.probes = append(h.probes, probe{name: "www.", qtype: dns.TypeA}, probe{name: "next.", qtype: dns.TypeA}, probe{name: "missing.", qtype: dns.TypeA})

	config := forwarding("still.test.", still.Addrs).With(zoneOf("lan", "printer A 10.0.0.9"), scriptsFor(scripted...), testenv.Config{"aggressive_nsec": true})
	for range 2 {
		node := h.addNode(t, config)
		_, err := node.CLI("zone", "add", changedZones[3], "www 300 A 10.2.0.1", "a.b.ent 300 A 10.2.0.2", "*.wild 300 A 10.2.0.3", "next 300 CNAME alias."+changedZones[0])
		testenv.Check(t, err)
	}
	addr := netip.MustParseAddr("127.0.0.53")
	fresh, err := h.NewDaemon(config, testenv.Config{"listen": []string{addr.String() + ":53"}, "xdp": testenv.Config{"mode": "off"}})
	testenv.Check(t, err)
	h.fresh = fleetNode{fresh, func(q *testenv.Query) { testenv.To(addr)(q); testenv.Via(h.Edge)(q) }}
	h.step(t, change{
		what: "reload: name the files", allSteps: true,
		files: map[string]string{"hosts": "", "list": "never.test", "rpz": emptyRPZ, "file.lua": "return nil"},
		config: []testenv.Config{
			{"hosts_files": []string{"hosts"}}, blockingConfig("lists", []string{"list"}), blockingConfig("rpz", []string{"rpz"}),
			scriptFile("alias."+changedZones[1], "file.lua"),
		},
	})
	return h
}

// startServers leads an alias from each zone into the next, in public and on the
// private servers. It returns the server of a forward zone that never changes.
func (h *changeHistory) startServers(t *testing.T) *zone.Server {
	alias := func(n int) string { return "next CNAME alias." + changedZones[(n+1)%len(changedZones)] }
	for n, origin := range changedZones[:3] {
		h.Tree.ZoneOf(origin).Add(alias(n))
		h.servers = append(h.servers, h.Tree.ServerOf(origin))
	}
	var server *zone.Server
	for n := range 4 {
		var err error
		server, err = h.StartPrivateZone("still.test.", "www A 192.0.2.9")
		testenv.Check(t, err)
		text := fmt.Sprintf("www A 10.3.%[1]d.1\nalias CNAME www\n*.wild A 10.3.%[1]d.2\n", n/2)
		for i, origin := range changedZones {
			server.AddZone(zone.New(origin, text+alias(i+n/2), zone.Options{Unsigned: true}))
			server.AddZone(zone.New("sub."+origin, text, zone.Options{Unsigned: true}))
		}
		h.source.private[n/2][n%2], h.servers = server.Addrs[0], append(h.servers, server)
	}
	return server
}

func (h *changeHistory) try(node fleetNode, p probe) (*dns.Msg, error) {
	return h.Exchange(p.name, p.qtype, node.at, func(q *testenv.Query) {
		q.Msg.IsEdns0().SetDo(p.do)
		q.Msg.CheckingDisabled = p.cd
	})
}

func (h *changeHistory) ask(t *testing.T, node fleetNode, p probe) *dns.Msg {
	t.Helper()
	reply, err := h.try(node, p)
	testenv.Check(t, err)
	return reply
}

// step changes one node and then the other, which meanwhile goes on writing to Redis under the old settings.
func (h *changeHistory) step(t *testing.T, c change) {
	h.done = append(h.done, c.what)
	if c.upstream != nil {
		c.upstream()
	}
	probes := slices.Clone(h.probes)
	for _, origin := range changedZones {
		probes = append(probes, probe{name: fmt.Sprintf("held%d.wild.%s", len(h.done), origin), qtype: dns.TypeA})
	}
	var want []*dns.Msg
	for n, node := range h.nodes {
		if c.restart {
			h.apply(t, node, c)
		} else {
			h.whileAsking(t, node, probes[len(h.probes):], func() { h.apply(t, node, c) })
		}
		got := h.askAll(t, node, probes) // at once: the command has returned
		h.checkUnrelated(t, node, c)
		if n == 0 {
			want = h.askAfresh(t, c, probes)
		}
		for i, p := range probes {
			if difference := compareReplies(got[i], want[i]); difference != "" {
				t.Errorf("node %d, %+v: %s", n, p, difference)
			}
		}
	}
}

func (h *changeHistory) askAll(t *testing.T, node fleetNode, probes []probe) (replies []*dns.Msg) {
	for _, p := range probes {
		replies = append(replies, h.ask(t, node, p))
	}
	return replies
}

func (c change) write(t *testing.T, node fleetNode) {
	testenv.Check(t, node.Configure(c.config...))
	for name, text := range c.files {
		testenv.Check(t, node.WriteFile(name, text))
	}
}

func (h *changeHistory) apply(t *testing.T, node fleetNode, c change) {
	c.write(t, node)
	client := control.NewClient(node.ControlSocket)
	switch {
	case c.restart:
		testenv.Check(t, node.Restart(syscall.SIGTERM))
		testenv.Eventually(t, "cache.db to be loaded", func() bool {
			status, err := client.Status(t.Context())
			return err == nil && status.Cache.Warm && status.Fleet.Connected
		})
	case c.call != nil:
		err := c.call(t.Context(), client)
		if refusal, ok := errors.AsType[*control.Error](err); ok && (strings.HasPrefix(c.what, "zone") || strings.HasPrefix(c.what, "record") || strings.HasPrefix(c.what, "script delete")) {
			h.done[len(h.done)-1] = fmt.Sprintf("%s (refused: %v)", c.what, refusal)
		} else if err != nil {
			t.Errorf("%s: %v", c.what, err)
		}
	default:
		if _, err := client.Reload(t.Context()); err != nil {
			t.Errorf("%s: %v", c.what, err)
		}
	}
}

// whileAsking runs act while a client keeps asking, and while the servers hold their replies about some new names.
func (h *changeHistory) whileAsking(t *testing.T, node fleetNode, held []probe, act func()) {
	acted := make(chan struct{})
	for _, s := range h.servers {
		s.SetHooks(zone.When(func(q zone.Query) bool { return strings.HasPrefix(q.Name, "held") }, func(*zone.Exchange) { <-acted }))
	}
	var clients sync.WaitGroup
	defer clients.Wait()
	defer close(acted)
	ask := func(p probe) {
		if _, err := h.try(node, p); err != nil {
			t.Errorf("%+v during the change: %v", p, err)
		}
	}
	for _, p := range held {
		clients.Go(func() { ask(p) })
	}
	clients.Go(func() {
		for _, n := range rand.Perm(20 * len(h.probes)) {
			select {
			case <-acted:
				return
			default:
				ask(h.probes[n%len(h.probes)])
			}
		}
	})
	time.Sleep(5 * time.Millisecond) // most held queries reach their servers; none has to
	act()
}

// askAfresh starts a daemon with the first node's settings and stored data, and nothing else.
func (h *changeHistory) askAfresh(t *testing.T, c change, probes []probe) []*dns.Msg {
	c.write(t, h.fresh)
	var backup strings.Builder
	testenv.Check(t, control.NewClient(h.nodes[0].ControlSocket).Backup(t.Context(), &backup))
	testenv.Check(t, errors.Join(os.RemoveAll(h.fresh.StateDir), h.fresh.WriteFile("backup", backup.String())))
	_, err := h.fresh.CLI("restore", h.fresh.Dir+"/backup")
	testenv.Check(t, err)
	testenv.Check(t, h.fresh.Start())
	defer h.fresh.Kill()
	return h.askAll(t, h.fresh, probes)
}

// checkUnrelated also leaves the unrelated answers in the kernel, for the next change.
func (h *changeHistory) checkUnrelated(t *testing.T, node fleetNode, c change) {
	client := control.NewClient(node.ControlSocket)
	count := func() (hits uint64, fetches int) {
		status, err := client.Status(t.Context())
		testenv.Check(t, err)
		for _, p := range unrelatedProbes {
			fetches += h.Tree.Log.Count(p.name, p.qtype) + h.servers[len(h.servers)-1].Log.Count(p.name, p.qtype)
		}
		return status.XDP.Hits, fetches
	}
	ask := func() (missed, fetched int) {
		hits, fetches := count()
		h.askAll(t, node, unrelatedProbes)
		hitsAfter, fetchesAfter := count()
		return len(unrelatedProbes) - int(hitsAfter-hits), fetchesAfter - fetches
	}
	missed, fetched := ask()
	status, err := client.Status(t.Context())
	testenv.Check(t, err)
	// What came from Redis is not in cache.db, and a busy node rightly gives up on asking for it again.
	redisWasSlow := c.restart && status.Fleet.Failures > 0
	if fetched > 0 && !c.allSteps && !redisWasSlow {
		t.Errorf("unrelated names cost %d upstream queries", fetched)
	}
	if missed > 0 && !c.allSteps && !c.allAnswers && !c.restart {
		t.Errorf("%d unrelated answers have left the kernel", missed)
	}
	testenv.Eventually(t, "the unrelated answers in the kernel", func() bool {
		if missed > 0 {
			missed, _ = ask()
		}
		return missed <= 0
	})
}

// compareReplies describes how a reply differs from a new daemon's, beyond having aged.
func compareReplies(got, want *dns.Msg) string {
	gotText, gotTTL := essence(got)
	wantText, wantTTL := essence(want)
	if gotText != wantText {
		return fmt.Sprintf("\n got %s\nwant %s", gotText, wantText)
	}
	if cause := testenv.ExtendedError(want); cause != nil && cause.InfoCode == dns.ExtendedErrorCodeSynthesized {
		for record := range wantTTL { // its proofs may have been cut short by another name's TTL rule
			wantTTL[record] = zone.DefaultTTL
		}
	}
	const aging = 5 // of the new daemon's own cache, while it is asked
	for record, ttl := range gotTTL {
		if ttl > wantTTL[record]+aging {
			return fmt.Sprintf("%s has the TTL %d, want at most %d", record, ttl, wantTTL[record])
		}
	}
	return ""
}

// essence leaves out what may differ between two right replies: TTLs, order, proofs and the bytes of signatures.
func essence(reply *dns.Msg) (text string, ttls map[string]uint32) {
	ttls = map[string]uint32{}
	var records []string
	for n, rr := range slices.Concat(reply.Answer, reply.Ns) {
		header := rr.Header()
		data := strings.TrimPrefix(rr.String(), header.String())
		if n >= len(reply.Answer) && header.Rrtype != dns.TypeSOA {
			continue
		} else if sig, ok := rr.(*dns.RRSIG); ok {
			data = dns.TypeToString[sig.TypeCovered]
		}
		record := fmt.Sprint(header.Name, " ", dns.TypeToString[header.Rrtype], " ", data)
		records, ttls[record] = append(records, record), header.Ttl
	}
	slices.Sort(records)
	text = fmt.Sprintf("%s aa=%t ad=%t %q", dns.RcodeToString[reply.Rcode], reply.Authoritative, reply.AuthenticatedData, records)
	// Whether an answer is made from cached proofs depends on the order of the questions.
	if cause := testenv.ExtendedError(reply); cause != nil && cause.InfoCode != dns.ExtendedErrorCodeSynthesized {
		text += " " + dns.ExtendedErrorCodeToString[cause.InfoCode]
	}
	return text, ttls
}
