package e2e

import (
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

var (
	httpAddr = netip.AddrPortFrom(testenv.Edge4, 8053)
	withHTTP = testenv.Config{"http": testenv.Config{"listen": httpAddr}}
)

// wantHTTP fetches a path of http.listen from the client host.
func (a fixture) wantHTTP(t *testing.T, path, token string, want int) string {
	t.Helper()
	status, body, err := a.Client.Get(httpAddr, path, token)
	testenv.Check(t, err)
	if status != want {
		t.Fatalf("%s: want %d, got %d %s", path, want, status, body)
	}
	return body
}

func (a fixture) token(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile(a.status(t).HTTP.TokenFile)
	testenv.Check(t, err)
	return strings.TrimSpace(string(text))
}

func (a fixture) tail(t *testing.T) *testenv.Process {
	t.Helper()
	tail, err := a.Edge.Start(a.Command("tail"))
	testenv.Check(t, err)
	testenv.Check(t, tail.AwaitLog("following"))
	return tail
}

func TestKernelHitsReachTailTheLogStatsAndMetrics(t *testing.T) {
	need.Program(t, "promtool", "prometheus")
	a := newFixture(t, testenv.XDP("generic"), withHTTP, testenv.Config{"query_log": testenv.Config{"enabled": true, "path": "queries.log"}}).start(t)
	tail := a.tail(t)
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", testenv.From(testenv.Clients4[1]))
	const line = "[XDP] www.alg13.example A → 192.0.2.1"
	testenv.Check(t, tail.AwaitLog(testenv.Clients4[1].String()))
	wantWords(t, tail.Log(), "[ITER] www.alg13.example A", line)
	testenv.Eventually(t, "the hit in the query log", func() bool {
		text, _ := os.ReadFile(filepath.Join(a.Dir, "queries.log"))
		return strings.Contains(string(text), line)
	})

	metrics := a.wantHTTP(t, "/metrics", "", http.StatusOK)
	wantWords(t, metrics, `shortstop_xdp_attached{interface="edge0",mode="generic"} 1`, `shortstop_queries_total{source="upstream"} 1`)
	if strings.Contains(metrics, `{source="kernel"} 0`) || strings.Contains(metrics, `{transport="udp"} 0`) {
		t.Errorf("queries are missing from\n%s", metrics)
	}
	promtool := testenv.Command("promtool", "check", "metrics")
	promtool.Stdin = strings.NewReader(metrics)
	if out, err := promtool.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}

	hits := a.status(t).XDP.Hits
	wantStats := func() {
		var stats control.Stats
		testenv.Check(t, a.JSON(&stats, "stats"))
		if stats.Total.Kernel != hits || len(stats.Clients) != 2 || stats.Clients[1].Kernel != 1 || stats.Zones[0].Kernel != hits || len(stats.Upstreams) != 1 {
			t.Errorf("after %d hits, one of them by a second client: %+v", hits, stats)
		}
		wantWords(t, a.do(t, "stats"), "10.53.0.11", "www.alg13.example.")
	}
	wantStats()
	testenv.Check(t, a.Stop(syscall.SIGINT))
	wantStats()
	testenv.Check(t, tail.AwaitLog("the daemon has stopped"))
}

func TestTheTokenOutlastsARestartAndChangesAtAReload(t *testing.T) {
	a := newFixture(t, withHTTP).start(t)
	made := a.token(t)
	testenv.Check(t, a.Restart(syscall.SIGINT))
	testenv.Eventually(t, "readiness", func() bool {
		status, _, err := a.Client.Get(httpAddr, "/readyz", "")
		testenv.Check(t, err)
		return status == http.StatusOK
	})
	a.wantHTTP(t, "/api/v1/status", "", http.StatusUnauthorized)
	a.wantHTTP(t, "/api/v1/status", made, http.StatusOK)
	if strings.Contains(a.Log()+a.do(t, "status"), made) {
		t.Error("the token is in the log or the status")
	}

	const chosen = "a-token-that-the-operator-chose"
	a.reload(t, testenv.Config{"http": testenv.Config{"token_file": a.file(t, "token", chosen+"\n")}})
	a.wantHTTP(t, "/api/v1/status", made, http.StatusUnauthorized)
	a.wantHTTP(t, "/api/v1/status", chosen, http.StatusOK)
}

func TestStatusAndCheckShowBlockListsAndLimitedClients(t *testing.T) {
	a := newFixture(t, withHTTP, testenv.Config{
		"blocking": testenv.Config{"lists": []string{"ads.txt"}}, "rate_limit": testenv.Config{"queries_per_second": 1, "burst": 1},
	})
	a.file(t, "ads.txt", "ads.example\nnot a rule\n")
	wantWords(t, a.do(t, "config", "check", "--json"), "ads.txt:2: skipped")
	wantWords(t, a.start(t).do(t, "status"), "ads.txt: 1 rule, 1 line skipped", "http://"+httpAddr.String())
	token := a.token(t)
	testenv.Eventually(t, "a limited client", func() bool {
		_, _ = a.try("ads.example. A", testenv.Within(briefWait))
		return strings.Contains(a.wantHTTP(t, "/api/v1/limited-clients", token, http.StatusOK), "10.53.0.10/32")
	})
}
