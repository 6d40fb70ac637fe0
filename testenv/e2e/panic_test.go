package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// newWithFaults is newFixture with a daemon whose clock can step, and which can panic.
func newWithFaults(t *testing.T, configs ...testenv.Config) fixture {
	t.Helper()
	a := newFixture(t, configs...)
	testenv.Check(t, a.EnableFaults())
	return a
}

// wantPanics expects status and metrics to agree on at least so many, and nothing to be under way.
func (a fixture) wantPanics(t *testing.T, least int) {
	t.Helper()
	testenv.Eventually(t, "the end of all resolutions", func() bool { return a.status(t).Queries.Inflight == 0 })
	counted := int(a.status(t).Queries.Panics)
	metrics, err := a.Metrics("shortstop_panics_total")
	testenv.Check(t, err)
	if counted < least || int(metrics[0]) < counted {
		t.Errorf("status counts %d panics and metrics %v, want %d or more", counted, metrics[0], least)
	}
	testenv.Check(t, a.AwaitLog("injected by the test"))
}

func wantInternalError(t *testing.T, reply *dns.Msg) {
	t.Helper()
	if cause := testenv.ExtendedError(reply); summary(reply) != "SERVFAIL" || cause == nil || !strings.Contains(cause.ExtraText, "internal error") {
		t.Fatalf("want SERVFAIL for an internal error, got\n%v", reply)
	}
}

func TestPanicFailsOneQuery(t *testing.T) {
	for name, site := range map[string]testenv.PanicSite{
		"check": testenv.InCheck, "submit": testenv.InSubmit, "fetch": testenv.InFetch, "decode": testenv.InDecode, "store": testenv.InStore,
	} {
		t.Run(name, func(t *testing.T) {
			const doomed = "panic.wild.unsigned.example."
			a := newWithFaults(t, withHTTP, manyConnections)
			cert := a.startEncrypted(t)
			testenv.Check(t, a.PanicAt(site))
			for i, transport := range []testenv.QueryOption{testenv.IPv6, testenv.TCP, testenv.TLS(cert)} {
				wantInternalError(t, a.Ask(t, fmt.Sprint(i, ".", doomed), dns.TypeA, transport))
				a.want(t, fmt.Sprint(i, ".wild.unsigned.example. A"), wildcardSummary, transport)
			}
			testenv.Check(t, a.askAtOnce(20, doomed+" A", "SERVFAIL")())
			a.wantPanics(t, 4)

			testenv.Check(t, a.PanicAt(testenv.Nowhere))
			a.do(t, "cache", "flush", "--all") // takes every lock of the cache
			a.want(t, doomed+" A", wildcardSummary)
		})
	}
}

// encryptedURLs are the edge's addresses for what startEncrypted serves.
var encryptedURLs = []string{"tls://10.53.0.1", "https://10.53.0.1/dns-query", "quic://10.53.0.1"}

// Each way to a forwarder reads replies on a goroutine other than the query's.
func TestPanicOverAForwardersReplyFailsOneQuery(t *testing.T) {
	const plain = "10.53.0.1:5300"
	a := newWithFaults(t, withHTTP).start(t)
	provider, err := a.NewDaemon(testenv.Config{"listen": []string{plain}})
	testenv.Check(t, err)
	cert := fixture{a.Env, provider}.startEncrypted(t)
	testenv.Check(t, a.PanicAt(testenv.InDecode))
	groups := [][]string{{plain}, encryptedURLs[:1], encryptedURLs[1:2], encryptedURLs[2:], encryptedURLs}
	for i, servers := range groups {
		a.reload(t, forwarding("unsigned.example", servers, testenv.Config{"cafile": cert.CAFile, "strategy": "parallel"}))
		wantInternalError(t, a.Ask(t, fmt.Sprint(i, ".panic.wild.unsigned.example."), dns.TypeA))
		a.want(t, fmt.Sprint(i, ".wild.unsigned.example. A"), wildcardSummary)
	}
	a.wantPanics(t, len(groups))
}

func TestPanicInAClientsConnectionEndsOnlyThat(t *testing.T) {
	a := newWithFaults(t, withHTTP)
	cert := a.startEncrypted(t)
	testenv.Check(t, a.PanicAt(testenv.InConnection))
	client := fixture{a.Env, a.Shortstop(t, testenv.Config{"listen": []string{"10.53.0.1:5300"}})}
	ofClient := func(q *testenv.Query) { q.To = netip.AddrPortFrom(testenv.Edge4, 5300) }
	for i, server := range encryptedURLs {
		client.reload(t, forwarding("unsigned.example", []string{server}, testenv.Config{"cafile": cert.CAFile}))
		client.want(t, fmt.Sprint(i, ".panic.wild.unsigned.example. A"), "SERVFAIL", ofClient)
		client.want(t, fmt.Sprint(i, ".wild.unsigned.example. A"), wildcardSummary, ofClient)
	}
	a.wantPanics(t, len(encryptedURLs))
	testenv.Check(t, a.Stop(syscall.SIGINT)) // waits for every connection's goroutines
}

func TestPanicInARefreshLeavesTheStaleAnswer(t *testing.T) {
	const question = "panic.corp. A"
	a := newWithFaults(t, withHTTP, noTTLFloor)
	corp := a.privateZone(t, "corp.", "panic 1 A 10.0.0.1")
	a.start(t, forwarding("corp", corp.Addrs)).want(t, question, "NOERROR 10.0.0.1")
	testenv.Check(t, a.PanicAt(testenv.InFetch))
	testenv.Eventually(t, "a stale answer", func() bool { return testenv.ExtendedError(a.want(t, question, "NOERROR 10.0.0.1")) != nil })
	a.wantPanics(t, 1)

	corp.Zones()[0].Replace("panic A 10.0.0.2")
	testenv.Check(t, a.PanicAt(testenv.Nowhere))
	a.awaitAnswer(t, question, "NOERROR 10.0.0.2")
}
