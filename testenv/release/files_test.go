package release

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// questions reach each kind of cached and stored data. Their answers are in the archives, so only add to them.
var questions = []string{
	"www.alg13.example. A", "alias.alg8.example. AAAA", "www.moved.alg15.example. TXT", "huge.alg14.example. TXT",
	"x.wild.nsec3.example. A", "missing.nsec3.example. A", "www.alg13.example. SRV", "www.unsigned.example. A",
	"www.alg10.example. A", "www.unsigned.test. A", "www.lan. A", "missing.lan. A", "missing.office. A", "a.dyn. TXT",
}

func cli(t *testing.T, d *testenv.Daemon, args ...string) string {
	t.Helper()
	out, err := d.CLI(args...)
	testenv.Check(t, err)
	return out
}

// addOutput adds every value that a command prints.
func (l *list) addOutput(t *testing.T, d *testenv.Daemon, command string) {
	walkJSON(t, cli(t, d, append(strings.Fields(command), "--json")...), func(path string, leaf any) { l.add(command, path, leaf) })
}

// contents lists the stored zones and scripts, and the replies to the questions but for their TTLs.
func contents(t *testing.T, env *testenv.Env, d *testenv.Daemon) (l list) {
	for _, command := range []string{"zone list", "record list lan", "record list office", "script list"} {
		l.addOutput(t, d, command)
	}
	l.add("script get", cli(t, d, "script", "get", "dyn"))
	for _, question := range questions {
		name, qtype, _ := strings.Cut(question, " ")
		reply := env.Ask(t, name, dns.StringToType[qtype], testenv.DO, testenv.TCP)
		l.add(question, dns.RcodeToString[reply.Rcode], "AD", reply.AuthenticatedData, "cause", testenv.ExtendedError(reply))
		for _, rr := range slices.Concat(reply.Answer, reply.Ns) {
			rr.Header().Ttl = 0
			l.add(question, rr)
		}
	}
	return l
}

// recordFiles archives what a release has written, with its settings and what it said that the files hold.
func recordFiles(t *testing.T) {
	env := newEnv(t)
	settings := testenv.Config{ // all of these but the last go into the stamp of cache.db
		"root_servers": env.Tree.RootAddrs(), "trust_anchors": env.Tree.TrustAnchors(), "insecure_zones": []string{"alg10.example"},
		"forward_zones": testenv.Config{"unsigned.test": testenv.Config{"servers": env.Tree.ServerOf("unsigned.test.").Addrs}},
		"scripting":     testenv.Config{"enabled": true, "subdomains": []string{"dyn"}},
	}
	d := env.Shortstop(t, settings)
	text, err := json.Marshal(settings)
	testenv.Check(t, errors.Join(err, d.WriteFile("settings.json", string(text)), d.WriteFile("dyn.lua", "return { dns.txt_record(qname, 'café') }")))
	cli(t, d, "zone", "add", "lan", "www 600 A 10.0.0.1", "www AAAA fd00::1", "@ MX 10 www", `* TXT "a b" "\255"`, "sub NS ns.sub", "ns.sub A 10.0.0.2")
	cli(t, d, "zone", "add", "office", "--missing", "nodata")
	cli(t, d, "record", "add", "office", "printer CNAME www.lan.", "_ipp._tcp SRV 0 0 631 printer")
	cli(t, d, "script", "set", "dyn", filepath.Join(d.Dir, "dyn.lua"))
	held := contents(t, env, d)
	cli(t, d, "cache", "dump", filepath.Join(d.Dir, "dump"))
	cli(t, d, "backup", filepath.Join(d.Dir, "backup"))
	testenv.Check(t, d.Stop(syscall.SIGINT))
	var stats list
	stats.addOutput(t, d, "stats")
	stats.write(t, filepath.Join(d.Dir, "stats.txt"))
	held.write(t, filepath.Join(d.Dir, "contents.txt"))
	archive, err := filepath.Abs("testdata/" + run(t, "git", "describe", "--tags", "--always") + ".tar.gz")
	testenv.Check(t, err)
	run(t, "tar", "-czf", archive, "-C", d.Dir, "settings.json", "state", "dump", "backup", "stats.txt", "contents.txt")
}

// unpack returns a daemon, not yet started, that has an archive's files and
// settings and no way to a server. Its clock stands where the release's stood,
// so that TTLs, signatures and statistics have not run out.
func unpack(t *testing.T, archive string) (*testenv.Env, *testenv.Daemon) {
	env := testenv.New(t)
	d, err := env.NewDaemon()
	testenv.Check(t, err)
	_, err = env.Edge.Run("tar", "-xzf", archive, "-C", d.Dir)
	testenv.Check(t, err)
	last, err := os.Stat(filepath.Join(d.Dir, "contents.txt"))
	testenv.Check(t, err)
	var settings testenv.Config
	testenv.Check(t, json.Unmarshal([]byte(readLines(t, filepath.Join(d.Dir, "settings.json"))[0]), &settings))
	testenv.Check(t, errors.Join(d.Configure(settings), env.DisconnectUplink(), d.EnableFaults()))
	testenv.Check(t, d.StepClock(time.Until(last.ModTime())+2*time.Second))
	return env, d
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	if *record != "" {
		recordFiles(t)
		return
	}
	archives, _ := filepath.Glob("testdata/*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("testdata has no archive")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive)+" state folder", func(t *testing.T) {
			env, d := unpack(t, archive)
			testenv.Check(t, d.Start())
			testenv.Eventually(t, "a warm cache", func() bool { status, err := d.Status(); return err == nil && status.Cache.Warm })
			var stats list
			stats.addOutput(t, d, "stats")
			stats.wantAll(t, readLines(t, filepath.Join(d.Dir, "stats.txt")))
			contents(t, env, d).wantAll(t, readLines(t, filepath.Join(d.Dir, "contents.txt")))
		})
		t.Run(filepath.Base(archive)+" backup and dump", func(t *testing.T) {
			env, d := unpack(t, archive)
			testenv.Check(t, errors.Join(os.RemoveAll(d.StateDir), d.Start()))
			cli(t, d, "restore", filepath.Join(d.Dir, "backup"))
			cli(t, d, "cache", "load", filepath.Join(d.Dir, "dump"))
			contents(t, env, d).wantAll(t, readLines(t, filepath.Join(d.Dir, "contents.txt")))
		})
	}
}
