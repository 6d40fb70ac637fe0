package e2e

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

var withMetrics = testenv.Config{"http": testenv.Config{"metrics_listen": httpAddr}}

func (a fixture) awaitHTTP(t *testing.T, path string, want int) {
	t.Helper()
	testenv.Eventually(t, http.StatusText(want)+" for "+path, func() bool {
		status, _, err := a.Client.Get(httpAddr, path, "")
		testenv.Check(t, err)
		return status == want
	})
}

func TestTheMetricsAddressServesNothingElse(t *testing.T) {
	a := newFixture(t, withMetrics, testenv.XDP("generic")).start(t)
	a.wantHTTP(t, "/healthz", "", http.StatusOK)
	a.wantHTTP(t, "/", "", http.StatusNotFound)
	a.wantHTTP(t, "/api/v1/status", "", http.StatusNotFound)
	wantWords(t, a.do(t, "status"), "http://"+httpAddr.String()+"/metrics")
	if files, err := a.StateFiles(); err != nil || strings.Contains(strings.Join(files, " "), "token") {
		t.Errorf("got the files %q, %v", files, err)
	}

	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	_, err := a.Exchange("www.alg13.example.", 4242)
	testenv.Check(t, err)
	testenv.Eventually(t, "every query among the types", func() bool {
		s := a.status(t)
		return s.QueryTypes["A"] == s.XDP.Hits+s.Queries.UDP-1
	})
	wantWords(t, a.wantHTTP(t, "/metrics", "", http.StatusOK), `queries_by_type_total{type="other"} 1`)
}

func TestReadinessFollowsTheRootServers(t *testing.T) {
	const path = "/readyz?upstream=1"
	a := newFixture(t, withMetrics).start(t)
	a.awaitHTTP(t, "/readyz", http.StatusOK)
	a.wantHTTP(t, "/readyz?upstream=maybe", "", http.StatusBadRequest)
	before := len(a.Tree.Log.Queries())
	for range 50 {
		a.wantHTTP(t, path, "", http.StatusOK)
	}
	if probes := len(a.Tree.Log.Queries()) - before; probes == 0 || probes > 10 {
		t.Errorf("50 checks cost %d queries", probes)
	}
	testenv.Check(t, a.DisconnectUplink())
	a.awaitHTTP(t, path, http.StatusServiceUnavailable)
	a.wantHTTP(t, "/readyz", "", http.StatusOK)
	testenv.Check(t, a.ConnectUplink())
	a.awaitHTTP(t, path, http.StatusOK)

	// What the roots have said does not vouch for a forwarder, and one that answers is enough.
	forwardTo := func(servers ...string) {
		a.reload(t, testenv.Config{"forward_zones": testenv.Config{".": testenv.Config{"servers": servers}}})
	}
	dead := testenv.Clients4[1].String()
	forwardTo(dead)
	a.wantHTTP(t, path, "", http.StatusServiceUnavailable)
	forwardTo(dead, a.privateZone(t, ".", "").Addrs[0].String())
	a.wantHTTP(t, path, "", http.StatusOK)
}

func TestIdleConnectionsDoNotShutOutTheHealthChecks(t *testing.T) {
	a := newFixture(t, withHTTP).start(t)
	for i := range 150 {
		conn, err := testenv.On(a.Client, func() (net.Conn, error) { return net.Dial("tcp", httpAddr.String()) })
		testenv.Check(t, err)
		t.Cleanup(func() { conn.Close() })
		if i >= 75 { // these wait for a body
			_, err = conn.Write([]byte("GET /healthz HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n"))
			testenv.Check(t, err)
		}
		a.wantHTTP(t, "/healthz", "", http.StatusOK)
	}
	a.wantHTTP(t, "/metrics", "", http.StatusOK)
}

func TestALimitedClientIsLoggedOnce(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"generic", "off"} {
		t.Run(mode, func(t *testing.T) {
			a := newFixture(t, testenv.XDP(mode), testenv.Config{"rate_limit": testenv.Config{"queries_per_second": 1, "burst": 1}}).start(t)
			for _, client := range testenv.Clients4[:2] {
				testenv.Eventually(t, "the client in the log", func() bool {
					_, _ = a.try("localhost. A", testenv.Within(briefWait), testenv.From(client))
					return strings.Contains(a.Log(), "client="+client.String())
				})
			}
			if got := strings.Count(a.Log(), "raise rate_limit.queries_per_second"); got != 2 {
				t.Errorf("got %d lines for two clients", got)
			}
		})
	}
}
