package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A fleet is nodes on one edge host, each with a device of its own, and their Redis.
type fleet struct {
	*testenv.Env
	zone      *zone.Zone
	redis     *testenv.Process
	redisAddr netip.Addr
	nodes     []fleetNode
	names     atomic.Int64
}

type fleetNode struct {
	*testenv.Daemon
	at testenv.QueryOption
}

func newFleet(t *testing.T, nodes int) *fleet {
	t.Parallel()
	return startFleet(t, nodes)
}

func startFleet(t testing.TB, nodes int) *fleet {
	need.Program(t, "redis-server", "redis-server")
	f := &fleet{Env: testenv.New(t)}
	f.zone = f.Tree.Add("fleet.example.", "* A 192.0.2.1", zone.Options{})
	f.redisAddr, _ = f.Tree.NewAddrs()
	testenv.Check(t, f.Servers.AddLocalAddrs(f.redisAddr))
	f.startRedis(t)
	for range nodes {
		f.addNode(t, nil)
	}
	return f
}

func (f *fleet) startRedis(t testing.TB) {
	var err error
	f.redis, err = f.Servers.Start(testenv.Command("redis-server", "--bind", f.redisAddr.String(), "--requirepass", "sesame", "--save", "", "--dir", f.Dir,
		"--user", "shortstop", "on", ">secret", "~shortstop:*", "+mget", "+set", "+xadd", "+xread", "+hello", "+ping", "+select", "+client")) // as docs/fleet.md advises
	testenv.Check(t, err)
	testenv.Check(t, f.redis.AwaitTCP(netip.AddrPortFrom(f.redisAddr, 6379)))
}

func (f *fleet) addNode(t testing.TB, config testenv.Config) fleetNode {
	i := len(f.nodes)
	device, peer, prefix := fmt.Sprint("node", i), fmt.Sprint("tonode", i), netip.MustParsePrefix(fmt.Sprintf("10.56.%d.1/24", i))
	testenv.Check(t, f.Edge.Connect(device, f.Client, peer))
	testenv.Check(t, f.Edge.AddAddr(device, prefix))
	testenv.Check(t, f.Client.AddAddr(peer, netip.PrefixFrom(prefix.Addr().Next(), 24)))
	node := fleetNode{at: testenv.To(prefix.Addr()), Daemon: f.Shortstop(t, testenv.Config{
		"listen":          []string{prefix.Addr().String() + ":53"},
		"xdp":             testenv.Config{"mode": "generic", "interfaces": []string{device}},
		"cache":           testenv.Config{"shared": testenv.Config{"url": "redis://shortstop:secret@" + f.redisAddr.String()}},
		"aggressive_nsec": false, // or the wildcard would answer for all names
	}, config)}
	testenv.Check(t, node.AwaitLog("the shared cache is in use"))
	f.nodes = append(f.nodes, node)
	return node
}

func (f *fleet) newName() string { return fmt.Sprintf("n%d.fleet.example.", f.names.Add(1)) }

func (f *fleet) cli(t testing.TB, args ...string) string {
	out, err := f.Servers.Run("redis-cli", append([]string{"-h", f.redisAddr.String(), "-a", "sesame", "--no-auth-warning"}, args...)...)
	testenv.Check(t, err)
	return strings.TrimSpace(out)
}

// resolveOnFirst has the first node resolve a new name, and waits until Redis has it.
func (f *fleet) resolveOnFirst(t testing.TB) string {
	name := f.newName()
	f.Ask(t, name, dns.TypeA, f.nodes[0].at)
	label, _, _ := strings.Cut(name, ".")
	testenv.Eventually(t, "the entry in Redis", func() bool { return f.cli(t, "keys", "*"+label+"?fleet*") != "" })
	return name
}

// sharedName returns a name that one resolution has put in all nodes' caches. On
// a busy machine a node may rightly give up on Redis, so it takes a few tries.
func (f *fleet) sharedName(t testing.TB) (name string) {
	testenv.Eventually(t, "one resolution to serve all nodes", func() bool {
		name = f.resolveOnFirst(t)
		for _, node := range f.nodes {
			if reply := f.Ask(t, name, dns.TypeA, node.at); !reply.AuthenticatedData || reply.Answer[0].Header().Ttl > zone.DefaultTTL {
				t.Fatalf("status or expiry was lost:\n%v", reply)
			}
		}
		return f.Tree.Log.Count(name, dns.TypeA) == 1
	})
	return name
}

func (f *fleet) answers(t testing.TB, node fleetNode, name, want string) bool {
	return slices.Equal(testenv.Answers(f.Ask(t, name, dns.TypeA, node.at)), []string{want})
}

func TestFleetResolvesOnceAndFlushesEveryKernel(t *testing.T) {
	f := newFleet(t, 3)
	name := f.sharedName(t)
	f.zone.Replace("* A 192.0.2.2")
	for i, node := range f.nodes {
		testenv.Check(t, node.Freeze())
		if !f.answers(t, node, name, "192.0.2.1") {
			t.Fatalf("the kernel of node %d does not have the old answer", i)
		}
		testenv.Check(t, node.Thaw())
	}
	_, err := f.nodes[1].CLI("cache", "flush", "fleet.example.", "--subtree")
	testenv.Check(t, err)
	if !f.answers(t, f.nodes[1], name, "192.0.2.2") {
		t.Error("the node that was told to flush has the old answer")
	}
	for _, node := range f.nodes {
		testenv.Eventually(t, "the new answer", func() bool { return f.answers(t, node, name, "192.0.2.2") })
	}
}

func TestFleetFlushHoldsForNodesThatWereAway(t *testing.T) {
	f := newFleet(t, 2)
	name := f.sharedName(t)
	f.zone.Replace("* A 192.0.2.2")
	testenv.Check(t, f.nodes[1].Stop(syscall.SIGTERM))
	_, err := f.nodes[0].CLI("cache", "flush", name)
	testenv.Check(t, err)
	if newcomer := f.addNode(t, nil); !f.answers(t, newcomer, name, "192.0.2.2") {
		t.Error("a new node took the flushed entry from Redis")
	}
	testenv.Check(t, f.nodes[1].Start())
	testenv.Eventually(t, "the flush to reach the cache on disk", func() bool { return f.answers(t, f.nodes[1], name, "192.0.2.2") })
}

func TestFleetFlushWithoutRedisSaysSoAndFollowsLater(t *testing.T) {
	f := newFleet(t, 2)
	name := f.sharedName(t)
	f.zone.Replace("* A 192.0.2.2")
	f.redis.Kill()
	if _, err := f.nodes[0].CLI("cache", "flush", name); err == nil || !strings.Contains(err.Error(), "flushed here") {
		t.Errorf("got %v", err)
	}
	if !f.answers(t, f.nodes[0], name, "192.0.2.2") {
		t.Error("the node itself was not flushed")
	}
	f.startRedis(t)
	testenv.Eventually(t, "the flush on the other node", func() bool { return f.answers(t, f.nodes[1], name, "192.0.2.2") })
}

func TestFleetSharesNeitherLocalDataNorAcrossConfigs(t *testing.T) {
	f := newFleet(t, 0)
	first := f.addNode(t, testenv.Config{"local_records": []string{"private.fleet.example. 60 A 10.0.0.1"}})
	same := f.addNode(t, nil)
	if !f.answers(t, first, "private.fleet.example.", "10.0.0.1") {
		t.Fatal("the local record does not answer")
	}
	name := f.sharedName(t)
	if !f.answers(t, same, "private.fleet.example.", "192.0.2.1") {
		t.Error("a local record was shared")
	}
	other := f.addNode(t, testenv.Config{"insecure_zones": []string{"fleet.example."}})
	if reply := f.Ask(t, name, dns.TypeA, other.at); reply.AuthenticatedData || f.Tree.Log.Count(name, dns.TypeA) < 2 {
		t.Errorf("a node with other anchors used the fleet's entry:\n%v", reply)
	}
}

func TestFleetIgnoresGarbage(t *testing.T) {
	f := newFleet(t, 2)
	for _, damage := range []string{
		`redis.call("SET", key, "garbage")`,
		`redis.call("SETRANGE", key, 60, "x")`,
		`redis.call("DEL", key) redis.call("LPUSH", key, "a list")`,
	} {
		name := f.resolveOnFirst(t)
		f.cli(t, "eval", `for _, key in ipairs(redis.call("KEYS", "*fleet*")) do `+damage+` end`, "0")
		if !f.answers(t, f.nodes[1], name, "192.0.2.1") || f.Tree.Log.Count(name, dns.TypeA) < 2 {
			t.Errorf("after %s, the entry was used", damage)
		}
	}
}

func TestFleetLosesNoQueryWhenRedisHangsAndDies(t *testing.T) {
	f := newFleet(t, 3)
	var answered atomic.Int64
	var load sync.WaitGroup
	const each = 200
	for _, node := range f.nodes {
		load.Go(func() {
			for range each {
				if reply, err := f.Exchange(f.newName(), dns.TypeA, node.at); err != nil || len(reply.Answer) != 1 {
					t.Errorf("got %v, %v", reply, err)
				}
				switch answered.Add(1) {
				case each:
					if err := f.redis.Freeze(); err != nil {
						t.Error(err)
					}
				case 2 * each:
					f.redis.Kill()
				}
			}
		})
	}
	load.Wait()
	f.startRedis(t)
	for _, node := range f.nodes {
		testenv.Eventually(t, "the node to reconnect", func() bool { return strings.Count(node.Log(), "the shared cache is in use") > 1 })
	}
	f.sharedName(t)
}

// BenchmarkFleetFlush reports how long a flush takes to reach the other nodes' kernels,
// the start of the command included.
func BenchmarkFleetFlush(b *testing.B) {
	f := startFleet(b, 3)
	for i := 0; b.Loop(); i++ {
		b.StopTimer()
		name, want := f.sharedName(b), fmt.Sprintf("198.51.%d.%d", i/256, i%256)
		f.zone.Replace("* A " + want)
		b.StartTimer()
		_, err := f.nodes[0].CLI("cache", "flush", name)
		testenv.Check(b, err)
		for _, node := range f.nodes {
			testenv.Eventually(b, "the new answer", func() bool { return f.answers(b, node, name, want) })
		}
	}
}
