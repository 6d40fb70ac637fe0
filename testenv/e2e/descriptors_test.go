package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestNoDescriptorsLeft(t *testing.T) {
	const cached = "www.alg13.example. A"
	a := newAppliance(t)
	a.start(t).want(t, cached, "NOERROR ad 192.0.2.1")
	a.do(t, "reload") // and so no upstream socket is at hand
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
	testenv.Eventually(t, "the daemon at rest", func() bool { return a.atRest(t) })

	testenv.Check(t, restore())
	if reply, err := overTCP.ReadMsg(); err != nil || gist(reply) != "NOERROR aa 127.0.0.1" {
		t.Errorf("the client that had to wait got %v, %v", reply, err)
	}
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
	a.awaitAnswer(t, "n0.wild.unsigned.example. A", wildcardGist)
}

func TestForwarderIsNotBlamedForOurLackOfDescriptors(t *testing.T) {
	a := newAppliance(t)
	corp, cert := a.private(t, "corp.", "* A 10.0.0.1"), a.issueCertificate(t, "corp.test")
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

// atRest reports whether all of the daemon's threads sleep, many times in a row.
func (a appliance) atRest(t *testing.T) bool {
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
	a := newAppliance(t, testenv.XDP("generic"))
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
