package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func (a fixture) restart(t *testing.T, signal syscall.Signal) {
	t.Helper()
	testenv.Check(t, a.Restart(signal))
	a.awaitWarm(t)
}

func (a fixture) awaitWarm(t *testing.T) {
	t.Helper()
	testenv.Eventually(t, "a warm cache", func() bool { return a.status(t).Cache.Warm })
}

func TestRestartWarmsTheKernelWithAgedTTLs(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	corp := a.privateZone(t, "corp.", "www A 10.0.0.1")
	a.start(t, forwarding("corp", corp.Addrs))
	answers := map[string]string{
		"alias.alg13.example. A":   "NOERROR ad www.alg13.example. 192.0.2.1",
		"missing.nsec3.example. A": "NXDOMAIN ad",
		"www.unsigned.test. SRV":   "NOERROR",
		"www.corp. A":              "NOERROR 10.0.0.1",
	}
	for question, want := range answers {
		a.want(t, question, want)
	}
	time.Sleep(time.Second) // for the TTLs to age
	a.Tree.Log.Reset()
	a.StopServer(corp)
	a.restart(t, syscall.SIGINT)
	testenv.Eventually(t, "a warm kernel", func() bool { return a.status(t).XDP.Entries >= len(answers) })
	testenv.Check(t, a.Freeze())
	for question, want := range answers {
		reply := a.want(t, question, want)
		if ttl := append(reply.Answer, reply.Ns...)[0].Header().Ttl; ttl >= zone.DefaultTTL {
			t.Errorf("%s has the TTL %d", question, ttl)
		}
	}
	testenv.Check(t, a.Thaw())
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", testenv.DO)
	a.wantNoIteration(t)
}

func TestFlushSurvivesSIGKILL(t *testing.T) {
	a := newFixture(t).start(t, testenv.XDP("generic"))
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.restart(t, syscall.SIGTERM) // both are on disk now
	for _, origin := range []string{"unsigned.example.", "unsigned.test."} {
		a.Tree.ZoneOf(origin).Replace("www A 192.0.2.9")
	}
	a.do(t, "cache", "flush", "www.unsigned.example")
	a.restart(t, syscall.SIGKILL)
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.9")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.do(t, "cache", "flush", "--all")
	a.restart(t, syscall.SIGKILL)
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.9")
}

func TestRestartWithAnotherConfigForgetsTheOldAnswers(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic")).start(t, zoneOf("lan", "www A 10.0.0.1"))
	a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	a.wantFromKernel(t, "www.corp. A", "NXDOMAIN ad")
	testenv.Check(t, a.Configure(zoneOf("lan", "www A 10.0.0.2"), forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.3").Addrs)))
	testenv.Check(t, a.Restart(syscall.SIGTERM)) // the kernel keeps its answers meanwhile
	a.want(t, "www.lan. A", "NOERROR aa 10.0.0.2")
	a.want(t, "www.corp. A", "NOERROR 10.0.0.3")
}

func TestLoadedDumpReachesAllCachesAtOnce(t *testing.T) {
	const question = "www.unsigned.example. A"
	a := newFixture(t).start(t, testenv.XDP("generic"))
	dump := filepath.Join(a.Dir, "dump")
	a.want(t, question, "NOERROR 192.0.2.1")
	a.want(t, "www.corp. A", "NXDOMAIN ad")
	a.do(t, "cache", "dump", dump)
	a.do(t, "cache", "flush", "--all")
	testenv.Check(t, a.DisconnectUplink())
	a.wantFailure(t, question)

	whole, err := os.ReadFile(dump)
	testenv.Check(t, err)
	a.refuses(t, []string{"cache", "load", a.file(t, "cut", string(whole[:len(whole)-1]))})
	a.refuses(t, []string{"cache", "lookup", "www.corp"}, "not cached")
	a.do(t, "cache", "load", dump)
	a.wantFromKernel(t, question, "NOERROR 192.0.2.1")
	a.restart(t, syscall.SIGINT)
	a.want(t, question, "NOERROR 192.0.2.1")

	// The dump's public denial must not hide a zone that is forwarded by now.
	testenv.Check(t, a.ConnectUplink())
	a.reload(t, forwarding("corp", a.privateZone(t, "corp.", "www A 10.0.0.1").Addrs))
	a.do(t, "cache", "load", dump)
	a.want(t, "www.corp. A", "NOERROR 10.0.0.1")
}

func TestDamagedCacheIsSetAsideAndDamagedDataIsKept(t *testing.T) {
	a := newFixture(t).start(t)
	a.do(t, "zone", "add", "lan", "marker A 10.0.0.1")
	a.do(t, "backup", a.Dir+"/backup")
	a.want(t, "marker.wild.alg13.example. A", "NOERROR ad 192.0.2.2")
	damage := func(name string) (path string, content []byte) {
		testenv.Check(t, a.Stop(syscall.SIGINT))
		path = filepath.Join(a.StateDir, name)
		content, err := os.ReadFile(path)
		testenv.Check(t, err)
		content = bytes.ReplaceAll(content, []byte("marker"), []byte("market"))
		testenv.Check(t, os.WriteFile(path, content, 0o600))
		return path, content
	}
	wantContent := func(path string, want []byte) {
		t.Helper()
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s does not hold the damaged content (%v)", path, err)
		}
	}

	path, content := damage("cache.db")
	a.start(t)
	testenv.Check(t, a.AwaitLog("cache.db.damaged"))
	wantContent(path+".damaged", content)
	a.want(t, "marker.wild.alg13.example. A", "NOERROR ad 192.0.2.2")

	path, content = damage("data.db")
	a.wantStartFailure(t, "data.db", "restore")
	a.refuses(t, []string{"zone", "add", "office"}, "data.db")
	wantContent(path, content)
	a.do(t, "restore", a.Dir+"/backup")
	wantContent(path+".damaged", content)
	a.start(t).want(t, "marker.lan. A", "NOERROR aa 10.0.0.1")
}

func TestSIGKILLLosesNoChangeThatHadReturned(t *testing.T) {
	a := newFixture(t).start(t, testenv.Config{"scripting": testenv.Config{"enabled": true}})
	a.do(t, "zone", "add", "lan")
	script := a.file(t, "a.lua", answering("10.0.0.1"))
	changes := []func(label string) (name string, args []string){
		func(l string) (string, []string) {
			return l + ".lan.", []string{"record", "add", "lan", l + " A 10.0.0.1"}
		},
		func(l string) (string, []string) {
			return l + ".zone.", []string{"zone", "add", l + ".zone", "@ A 10.0.0.1"}
		},
		func(l string) (string, []string) { return l + ".dyn.", []string{"script", "set", l + ".dyn", script} },
	}
	stored := make([][]string, len(changes))
	for round := range 3 {
		var returned atomic.Int32
		var writers errgroup.Group
		daemon := a.Process
		for kind, change := range changes {
			writers.Go(func() error {
				for i := 0; !daemon.Exited(); i++ {
					name, args := change(fmt.Sprintf("r%dn%d", round, i))
					if _, err := a.CLI(args...); err == nil {
						stored[kind] = append(stored[kind], name)
						returned.Add(1)
					}
				}
				return nil
			})
		}
		err := testenv.Await("some changes", func() bool { return returned.Load() > 8 })
		daemon.Kill()
		testenv.Check(t, writers.Wait())
		testenv.Check(t, err)
		a.start(t)
	}
	for _, names := range stored {
		for _, name := range names {
			wantWords(t, summary(a.Ask(t, name, dns.TypeA)), "10.0.0.1")
		}
	}
}

func TestCommandsWorkWithNoDaemon(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), scriptsFor("dyn"))
	a.refuses(t, []string{"status"}, "no daemon")
	a.do(t, "zone", "add", "lan", "www A 10.0.0.1")
	a.setScript(t, "dyn", answering("10.0.0.2"))
	wantWords(t, a.do(t, "query", "www.lan")+a.do(t, "query", "dyn")+a.do(t, "query", "www.alg13.example"), "10.0.0.1", "10.0.0.2", "192.0.2.1")

	a.start(t)
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	a.wantFromKernel(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	testenv.Check(t, a.Stop(syscall.SIGTERM))
	a.do(t, "record", "delete", "lan", "www")
	a.wantSilence(t, "www.lan. A") // the kernel that lingers has dropped the old answer
	wantWords(t, a.do(t, "cache", "lookup", "www.unsigned.example", "A"), "192.0.2.1")
	a.Tree.ZoneOf("unsigned.example.").Replace("www A 192.0.2.9")
	a.do(t, "cache", "flush", "www.unsigned.example")

	a.start(t)
	a.want(t, "www.lan. A", "NXDOMAIN aa")
	a.want(t, "dyn. A", "NOERROR 10.0.0.2")
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.9")
}

// BenchmarkRestart restarts a daemon that has 100,000 names cached. It reports the
// time from the start of the process until it answers, and until its cache is
// loaded, and then how many upstream queries it takes to answer all the names.
func BenchmarkRestart(b *testing.B) {
	const names = 100_000
	env := testenv.New(b)
	env.Tree.ZoneOf("unsigned.example.").Replace("*.wild 86400 A 192.0.2.2")
	d := env.Shortstop(b, testenv.XDP("generic"))
	daemon := control.NewClient(d.ControlSocket)
	testenv.Check(b, askForMany(env, names))

	var listening, warm time.Duration
	var upstream int
	for b.Loop() {
		testenv.Check(b, d.Stop(syscall.SIGINT))
		env.Tree.Log.Reset()
		start := time.Now()
		testenv.Check(b, d.Start())
		env.Ask(b, "localhost.", dns.TypeA)
		listening += time.Since(start)
		testenv.Eventually(b, "a warm cache", func() bool {
			status, err := daemon.Status(b.Context())
			testenv.Check(b, err)
			return status.Cache.Warm
		})
		warm += time.Since(start)
		testenv.Check(b, askForMany(env, names))
		upstream += env.Tree.Log.Total()
	}
	status, err := daemon.Status(b.Context())
	testenv.Check(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(listening.Seconds()/float64(b.N), "s-to-listen")
	b.ReportMetric(warm.Seconds()/float64(b.N), "s-to-warm")
	b.ReportMetric(float64(upstream)/float64(b.N), "upstream-queries")
	b.ReportMetric(float64(status.XDP.Hits), "kernel-hits")
}

// askForMany asks for different names, from many sockets at once.
func askForMany(env *testenv.Env, names int) error {
	const clients = 32
	var group errgroup.Group
	for first := range clients {
		group.Go(func() error {
			conn, err := env.Client.Dial("udp", netip.AddrPortFrom(testenv.Edge4, 53))
			if err != nil {
				return err
			}
			defer conn.Close()
			client := dns.Client{Timeout: testenv.WaitTimeout}
			for i := first; i < names; i += clients {
				query := new(dns.Msg).SetQuestion(fmt.Sprintf("n%d.wild.unsigned.example.", i), dns.TypeA)
				reply, _, err := client.ExchangeWithConn(query, &dns.Conn{Conn: conn})
				if err != nil {
					return err
				} else if summary(reply) != "NOERROR 192.0.2.2" {
					return fmt.Errorf("got\n%v", reply)
				}
			}
			return nil
		})
	}
	return group.Wait()
}
