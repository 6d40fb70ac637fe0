package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// newOnDisk is newFixture with the state folder on a disk of its own.
func newOnDisk(t *testing.T) (fixture, *testenv.Disk) {
	t.Helper()
	a := newFixture(t, scriptsFor("dyn"))
	disk, err := a.MountDisk(8 << 20)
	testenv.Check(t, err)
	return a, disk
}

func (a fixture) storeSamples(t *testing.T) {
	t.Helper()
	a.do(t, "zone", "add", "lan", "www A 10.0.0.1")
	a.setScript(t, "dyn", answering("10.0.0.2"))
}

// wantSamples expects what storeSamples has stored, and a name that was never asked for.
func (a fixture) wantSamples(t *testing.T, newLabel string) {
	t.Helper()
	a.want(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	a.want(t, "dyn. A", "NOERROR 10.0.0.2")
	a.want(t, newLabel+".wild.unsigned.example. A", wildcardSummary)
}

// largeZoneImport returns a command that needs more room than data.db has to spare.
func (a fixture) largeZoneImport(t *testing.T) []string {
	text := repeated(1000, "n%d TXT "+strings.Repeat("x", 200)+"\n") + "www A 10.0.0.3\n"
	return []string{"zone", "import", "large", a.file(t, "large.zone", text)}
}

// wantRecovery expects that, with no restart, changes are stored and the cache is saved again.
func (a fixture) wantRecovery(t *testing.T) {
	t.Helper()
	a.want(t, "www.large. A", "NXDOMAIN ad")
	a.do(t, a.largeZoneImport(t)...)
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.restart(t, syscall.SIGINT)
	a.want(t, "www.large. A", "NOERROR aa 10.0.0.3")
	wantWords(t, a.do(t, "cache", "lookup", "www.unsigned.test"), "192.0.2.1")
}

func TestFullDiskCostsOnlyChanges(t *testing.T) {
	a, disk := newOnDisk(t)
	a.start(t).storeSamples(t)
	testenv.Check(t, disk.Fill())
	testenv.Check(t, askForMany(a.Env, 500))
	testenv.Check(t, a.AwaitLog("the cache can't be saved"))
	a.refuses(t, a.largeZoneImport(t), "data.db", "no space left")
	a.do(t, "reload")
	a.wantSamples(t, "full")

	a.restart(t, syscall.SIGKILL)
	a.wantSamples(t, "restarted")
	testenv.Check(t, disk.Free())
	a.wantRecovery(t)
	a.wantSamples(t, "freed")
}

func TestStartOnAFullDisk(t *testing.T) {
	t.Run("with no files", func(t *testing.T) {
		a, disk := newOnDisk(t)
		testenv.Check(t, disk.Fill())
		a.start(t).want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
		a.refuses(t, []string{"zone", "add", "lan"}, "data.db", "no space left")
		a.do(t, "cache", "flush", "--all")
		testenv.Check(t, disk.Free())
		a.wantRecovery(t)
	})
	t.Run("after a flush has removed cache.db", func(t *testing.T) {
		a, disk := newOnDisk(t)
		a.start(t).storeSamples(t)
		testenv.Check(t, a.Stop(syscall.SIGINT))
		testenv.Check(t, a.Edge.Do(func() error { return os.Remove(filepath.Join(a.StateDir, "cache.db")) }))
		testenv.Check(t, disk.Fill())
		a.start(t).wantSamples(t, "full")
		testenv.Check(t, disk.Free())
		a.wantRecovery(t)
	})
}

func TestReadOnlyStateFolderCostsOnlyChanges(t *testing.T) {
	// Each returns what undoes it, and the words for the cause.
	for name, makeReadOnly := range map[string]func(*testing.T, fixture, *testenv.Disk) (func() error, string){
		"at start": func(t *testing.T, a fixture, disk *testenv.Disk) (func() error, string) {
			testenv.Check(t, a.Stop(syscall.SIGINT))
			testenv.Check(t, disk.MakeReadOnly())
			a.start(t)
			return func() error { return nil }, "read-only file system"
		},
		"while running": func(t *testing.T, a fixture, disk *testenv.Disk) (func() error, string) {
			a.restart(t, syscall.SIGINT)
			testenv.Check(t, disk.MakeReadOnly())
			allowWrites, err := a.LimitFileSize(0)
			testenv.Check(t, err)
			return allowWrites, "file too large"
		},
	} {
		t.Run(name, func(t *testing.T) {
			const flushed = "www.unsigned.example"
			a, disk := newOnDisk(t)
			a.start(t).storeSamples(t)
			a.want(t, flushed+". A", "NOERROR 192.0.2.1")
			allowWrites, cause := makeReadOnly(t, a, disk)

			a.refuses(t, []string{"record", "delete", "lan", "www"}, "data.db", cause)
			a.do(t, "reload")
			a.do(t, "backup", a.Dir+"/backup")
			a.wantSamples(t, "read-only")
			a.refuses(t, []string{"cache", "flush", flushed}, "cache.db")
			a.refuses(t, []string{"cache", "lookup", flushed}, "not cached")

			testenv.Check(t, allowWrites())
			testenv.Check(t, disk.MakeWritable())
			a.wantRecovery(t)
			a.refuses(t, []string{"cache", "lookup", flushed}, "not cached")
			a.wantSamples(t, "writable")
		})
	}
}

func TestNoDescriptorsLeft(t *testing.T) {
	const cached = "www.alg13.example. A"
	a := newFixture(t)
	a.start(t).want(t, cached, "NOERROR ad 192.0.2.1")
	testenv.Check(t, a.Restart(syscall.SIGTERM)) // and so no upstream socket is at hand
	testenv.Eventually(t, "cache.db to be loaded", func() bool { return a.status(t).Cache.Warm })
	restore, err := a.LimitDescriptors(0)
	testenv.Check(t, err)

	waiting, err := a.Client.Dial("tcp", netip.AddrPortFrom(testenv.Edge4, 53))
	testenv.Check(t, err)
	defer waiting.Close()
	overTCP := dns.Conn{Conn: waiting}
	testenv.Check(t, overTCP.WriteMsg(new(dns.Msg).SetQuestion("localhost.", dns.TypeA)))
	testenv.Check(t, a.AwaitLog("cannot accept TCP"))
	for i := range 20 {
		a.wantFailure(t, fmt.Sprint("n", i, ".wild.unsigned.example. A"), "too many open files")
		a.want(t, cached, "NOERROR ad 192.0.2.1")
	}
	// A loop that retried without a pause would keep a thread running, or waiting to.
	testenv.Eventually(t, "the daemon at rest", func() bool { return a.isIdle(t) })

	testenv.Check(t, restore())
	if reply, err := overTCP.ReadMsg(); err != nil || summary(reply) != "NOERROR aa 127.0.0.1" {
		t.Errorf("the client that had to wait got %v, %v", reply, err)
	}
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.awaitAnswer(t, "n0.wild.unsigned.example. A", wildcardSummary)
}

func TestForwarderIsNotBlamedForOurLackOfDescriptors(t *testing.T) {
	a := newFixture(t)
	corp, cert := a.privateZone(t, "corp.", "* A 10.0.0.1"), a.issueCertificate(t, "corp.test")
	_, err := a.StartTLSServer(corp, corp.Addrs[0], cert)
	testenv.Check(t, err)
	a.start(t, forwarding("corp", []string{fmt.Sprint("tls://", corp.Addrs[0])}, testenv.Config{"cafile": cert.CAFile, "server_name": "corp.test"}))
	restore, err := a.LimitDescriptors(0)
	testenv.Check(t, err)
	for i := range 20 {
		a.wantFailure(t, fmt.Sprint("n", i, ".corp. A"), "too many open files")
	}
	testenv.Check(t, restore())
	if server := a.status(t).Upstreams[0]; server.State != "healthy" {
		t.Errorf("the forwarder is blamed: %+v", server)
	}
	a.want(t, "new.corp. A", "NOERROR 10.0.0.1")
}

// isIdle reports whether all of the daemon's threads sleep, many times in a row.
func (a fixture) isIdle(t *testing.T) bool {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", a.Pid()))
	testenv.Check(t, err)
	for _, thread := range slices.Repeat(threads, 20) {
		if state, _ := testenv.ProcField(thread, "State"); !strings.HasPrefix(state, "S") {
			return false
		}
	}
	return len(threads) > 0
}

func TestKernelLearnsOfAnAddressThatCameWithNoDescriptorsLeft(t *testing.T) {
	const question, answer = "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	a := newFixture(t, testenv.XDP("generic"))
	a.ReadyAt = netip.AddrPortFrom(testenv.Edge4, 53)
	a.start(t, testenv.Config{"listen": []string{"0.0.0.0:53"}}).wantFromKernel(t, question, answer)
	restore, err := a.LimitDescriptors(0)
	testenv.Check(t, err)
	added := netip.MustParsePrefix("10.53.0.2/24")
	testenv.Check(t, a.Edge.AddAddr(testenv.EdgeDevice, added))
	testenv.Check(t, a.AwaitLog("old view of the host's addresses"))
	a.wantFromKernel(t, question, answer)
	testenv.Check(t, restore())
	a.wantFromKernel(t, question, answer, testenv.To(added.Addr()))
}
