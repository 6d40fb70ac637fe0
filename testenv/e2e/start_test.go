package e2e

import (
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestDNSStartsWithoutItsLogsAndItsToken(t *testing.T) {
	a := newFixture(t)
	disk, err := a.MountDisk(8 << 20)
	testenv.Check(t, err)
	testenv.Check(t, a.start(t).Stop(syscall.SIGINT))
	testenv.Check(t, disk.Fill())
	a.start(t, withHTTP, testenv.Config{"query_log": testenv.Config{"enabled": true, "path": "logs/queries", "dnstap": "logs/tap"}})
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	wantWords(t, a.Log(), "logs/queries", "logs/tap", "stay closed")
	a.wantHTTP(t, "/metrics", "", http.StatusOK)
	a.wantHTTP(t, "/api/v1/status", "", http.StatusUnauthorized)
	wantWords(t, a.do(t, "status"), "for want of a token")
	a.do(t, "reload")

	testenv.Check(t, disk.Free())
	testenv.Check(t, os.Mkdir(a.Dir+"/logs", 0o755))
	a.do(t, "reload")
	file := a.status(t).HTTP.TokenFile
	token, err := testenv.On(a.Edge, func() ([]byte, error) { return os.ReadFile(file) })
	testenv.Check(t, err)
	a.wantHTTP(t, "/api/v1/status", strings.TrimSpace(string(token)), http.StatusOK)
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	testenv.Eventually(t, "the query in both files", func() bool {
		lines, _ := os.ReadFile(a.Dir + "/logs/queries")
		tap, _ := os.ReadFile(a.Dir + "/logs/tap")
		return strings.Contains(string(lines), "alg13") && strings.Contains(string(tap), "alg13")
	})
}

func TestAFailedStartLeavesTheKernelAnswering(t *testing.T) {
	t.Parallel()
	t.Run("at another device", func(t *testing.T) {
		a := newWarmKernel(t)
		a.Kill()
		testenv.Check(t, a.Configure(testenv.Config{"hide_ttl": true, "xdp": testenv.Config{"interfaces": []string{testenv.EdgeDevice, "absent0"}}}))
		a.wantStartFailure(t, "absent0")
		a.want(t, hotQuestion(0), hotAnswer)
	})
	t.Run("after the takeover", func(t *testing.T) {
		need.Program(t, "setpriv", "util-linux")
		a := newWarmKernel(t)
		a.Kill()
		testenv.Check(t, a.Configure(testenv.Config{"chroot": a.Dir}))
		out, err := a.Edge.Run("setpriv", append([]string{"--bounding-set=-sys_chroot", "--inh-caps=-sys_chroot"}, a.Command("run").Args...)...)
		if err == nil {
			t.Fatalf("it started:\n%s", out)
		}
		wantWords(t, out+err.Error(), "XDP attached", "enter the chroot")
		a.want(t, hotQuestion(0), hotAnswer)
	})
}

func TestDevicesAttachedByHandAreTakenOver(t *testing.T) {
	a := newFixture(t, testenv.Config{"xdp": testenv.Config{"mode": "auto", "linger": 600}}).start(t)
	a.do(t, "attach", testenv.EdgeDevice, "--mode", "generic")
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		testenv.Check(t, a.Restart(signal))
		if !a.status(t).XDP.Active {
			t.Fatalf("the device was lost at %v", signal)
		}
		a.wantFromKernel(t, hotQuestion(0), hotAnswer)
	}
	// Once the config has named it, it goes when the config no longer does.
	a.reload(t, testenv.XDP("auto"))
	testenv.Check(t, a.Configure(testenv.Config{"xdp": testenv.Config{"interfaces": []string{}}}))
	testenv.Check(t, a.Restart(syscall.SIGTERM))
	if got := a.status(t).XDP; got.Active {
		t.Errorf("got %+v", got)
	}
}
