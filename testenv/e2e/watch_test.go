package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

func (a fixture) awaitFailedReload(t *testing.T, word string) {
	t.Helper()
	testenv.Eventually(t, "a reload that fails", func() bool {
		last := a.status(t).Config.LastReload
		return last != nil && !last.OK && strings.Contains(last.Error, word)
	})
}

func TestWatchedFilesAreReloadedHoweverTheyChange(t *testing.T) {
	a := newFixture(t, testenv.Config{"hosts_files": []string{"hosts"}})
	publish := func(version, addr string) { // as Kubernetes does
		testenv.Check(t, os.Mkdir(filepath.Join(a.Dir, version), 0o755))
		a.file(t, version+"/hosts", addr+" printer.lan")
		testenv.Check(t, os.Symlink(version, a.Dir+"/..next"))
		testenv.Check(t, os.Rename(a.Dir+"/..next", a.Dir+"/..data"))
	}
	publish("v1", "10.0.0.1")
	testenv.Check(t, os.Symlink("..data/hosts", a.Dir+"/hosts"))
	a.start(t).reload(t, testenv.Config{"watch_files": true})
	publish("v2", "10.0.0.2")
	a.awaitAnswer(t, "printer.lan. A", "NOERROR aa 10.0.0.2")

	testenv.Check(t, os.Remove(a.Dir+"/hosts"))
	a.awaitFailedReload(t, "hosts")
	a.want(t, "printer.lan. A", "NOERROR aa 10.0.0.2")
	a.file(t, "hosts", "10.0.0.3 printer.lan")
	a.awaitAnswer(t, "printer.lan. A", "NOERROR aa 10.0.0.3")

	testenv.Check(t, a.Configure(testenv.Config{"hosts_files": []string{"late"}}))
	a.awaitFailedReload(t, "late")
	a.file(t, "late", "10.0.0.4 printer.lan")
	a.awaitAnswer(t, "printer.lan. A", "NOERROR aa 10.0.0.4")
}

func TestFilesAreWatchedInsideAChroot(t *testing.T) {
	a := newFixture(t)
	a.file(t, "hosts", "10.0.0.1 printer.lan")
	a.start(t, testenv.Config{"watch_files": true, "hosts_files": []string{"hosts"}, "chroot": a.Dir})
	a.file(t, "hosts", "10.0.0.2 printer.lan")
	a.awaitAnswer(t, "printer.lan. A", "NOERROR aa 10.0.0.2")
	testenv.Check(t, a.Configure(testenv.Config{"hosts_files": nil, "local_records": []string{"printer.lan A 10.0.0.3"}}))
	a.awaitAnswer(t, "printer.lan. A", "NOERROR aa 10.0.0.3")
}

func TestARolloutCanBeChecked(t *testing.T) {
	a := newFixture(t, withHTTP, testenv.Config{"blocking": testenv.Config{"lists": []string{"ads"}}})
	a.file(t, "ads", "ads.example")
	first := a.start(t).status(t).Config.Hash
	wantWords(t, a.do(t, "reload"), "nothing changed")
	testenv.Check(t, a.Configure(testenv.Config{"hide_ttl": true, "control_socket": "moved.sock"}))
	var r control.Reloaded
	testenv.Check(t, a.JSON(&r, "reload"))
	hash := a.status(t).Config.Hash
	if !slices.Equal(r.Changed, []string{"hide_ttl"}) || !slices.Equal(r.NeedsRestart, []string{"control_socket"}) || hash == first {
		t.Errorf("got %+v, and the hash %s after %s", r, hash, first)
	}
	testenv.Check(t, a.Configure(testenv.Config{"no_such_key": 1}))
	a.refuses(t, []string{"reload"}, "no_such_key")
	wantWords(t, a.do(t, "status"), "hash "+hash, "failed, ", "no_such_key", "Needs a restart", "s ago")
	wantWords(t, a.wantHTTP(t, "/metrics", "", http.StatusOK), `config_info{hash="`+hash, "config_last_reload_successful 0",
		"config_needs_restart 1", `block_list_age_seconds{source="`+a.Dir+"/ads")
}

func TestCommandsReachADaemonWhoseConfigDoesNotLoad(t *testing.T) {
	a := newFixture(t).start(t)
	reaches := func() {
		t.Helper()
		if got := a.status(t).PID; got != a.Pid() {
			t.Errorf("reached process %d", got)
		}
		a.do(t, "cache", "flush", "example.")
		a.refuses(t, []string{"doctor"}, "runs on as process")
	}
	for _, text := range []string{`{"user": "tls://x", "control_socket": "` + a.ControlSocket + `",,`, "", `{"control_socket": "${env:NO_SUCH}"}`} {
		testenv.Check(t, os.WriteFile(a.ConfigFile, []byte(text), 0o644))
		reaches()
	}
	testenv.Check(t, os.Remove(a.ConfigFile))
	reaches()
}
