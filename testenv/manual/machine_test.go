package manual

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// prelude makes a command fail where its reader would see a failure. Those of
// developers would run the tests within a test, so they are only looked up.
const prelude = `set -euo pipefail
sudo() { "$@"; }
dig() { command dig "$@" | tee /dev/stderr | grep 'ANSWER: [1-9]'; }
curl() { command curl --fail-with-body --no-progress-meter "$@"; }
make() {
	if [ "$1" = run ]; then exec $(command make --silent --dry-run -C "$CHECKOUT" -o build run); fi
	command make --dry-run -C "$CHECKOUT" "$@"
}
in_checkout() (cd "$CHECKOUT" && for word; do case $word in -*) ;; */*) ls -d ${word%...} ;; esac; done)
go() { in_checkout "$@"; }
clang-format() { in_checkout "$@"; }
for tool in $(cd "$CHECKOUT" && echo hack/*); do eval "$tool() { test -x '$CHECKOUT/$tool'; }"; done
`

// A machine is what the manual takes for granted: the address 192.168.1.2 on
// eth0, shortstop in its default places, and the files that the examples name.
type machine struct {
	t      *testing.T
	env    *testenv.Env
	home   string
	daemon *testenv.Process
}

func newMachine(t *testing.T) *machine {
	need.Program(t, "dig", "bind9-dnsutils")
	need.Program(t, "curl", "curl")
	tree := zone.Standard()
	tree.Add("com.", "example A 192.0.2.80", zone.Options{})
	m := &machine{t: t, env: testenv.NewWith(t, tree), home: t.TempDir()}

	testenv.Check(t, m.env.Edge.Connect("eth0", m.env.Client, "lan0"))
	testenv.Check(t, m.env.Edge.AddAddr("eth0", netip.MustParsePrefix("192.168.1.2/24")))
	layers := t.TempDir()
	testenv.Check(t, m.env.Edge.Do(func() error { return keepChangesPrivate(layers) }))
	m.install()
	m.configure("{}")
	return m
}

// keepChangesPrivate lets the examples write to the system's folders on their
// host alone, and hides from them a shortstop that is installed for real.
func keepChangesPrivate(layers string) error {
	if err := unix.Mount("tmpfs", layers, "tmpfs", 0, ""); err != nil {
		return err
	}
	for _, dir := range []string{"/etc", "/run", "/srv", "/var/lib", "/var/log"} {
		upper, work := layers+"/upper"+dir, layers+"/work"+dir
		for _, layer := range []string{upper + "/shortstop", work} {
			if err := os.MkdirAll(layer, 0o755); err != nil {
				return err
			}
		}
		if err := unix.Mount("overlay", dir, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", dir, upper, work)); err != nil {
			return fmt.Errorf("overlay on %s: %w", dir, err)
		}
		if err := unix.Mount("tmpfs", dir+"/shortstop", "tmpfs", 0, "mode=755"); err != nil {
			return err
		}
	}
	return nil
}

func (m *machine) install() {
	const apex = "@ 300 SOA ns hostmaster 1 3600 600 86400 60\n@ 300 NS ns\nns 300 A 192.0.2.2\n"
	for path, text := range map[string]string{
		"/etc/shortstop/ads.txt":                 "ads.example\n",
		"/etc/shortstop/games.txt":               "games.example\n",
		"/etc/shortstop/policy.rpz":              "$ORIGIN rpz.\n" + apex + "bad.example CNAME .\n",
		"/etc/shortstop/lan.zone":                apex,
		"/etc/shortstop/corp.example.zone":       apex,
		"/etc/shortstop/zones/corp.example.zone": apex,
		"/etc/resolv.upstream.conf":              "nameserver 192.0.2.53\n",
		"/run/systemd/resolve/resolv.conf":       "nameserver 192.0.2.53\n",
		"/etc/service/dnscache/env/IP":           "192.168.1.2\n",
		"/etc/service/dnscache/root/ip/192.168":  "",
		"/etc/service/dnscache/root/servers/@":   "198.51.100.4\n",
		m.home + "/office.zone":                  apex,
		m.home + "/my_script.lua":                "return nil\n",
	} {
		m.write(path, text)
	}
	binary, err := testenv.Binary()
	testenv.Check(m.t, err)
	certificate, err := testenv.NewCertificate(m.env.Dir, "dns.example")
	testenv.Check(m.t, err)
	m.run(fmt.Sprintf(`mkdir bin; ln -s %q bin/shortstop
		cp %q /etc/shortstop/fullchain.pem; cp %q /etc/shortstop/privkey.pem
		echo shortstop:x:953:953::/:/bin/false >>/etc/passwd; echo shortstop:x:953: >>/etc/group`,
		binary, certificate.CertFile, certificate.KeyFile))
}

func (m *machine) write(path, text string) {
	testenv.Check(m.t, m.env.Edge.Do(func() error {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		return os.WriteFile(path, []byte(text), 0o644)
	}))
}

// configure saves an example as the config, with the test's root in place of the internet's.
func (m *machine) configure(example string) {
	root, err := json.Marshal(testenv.Config{"root_servers": m.env.Tree.RootAddrs(), "trust_anchors": m.env.Tree.TrustAnchors()})
	testenv.Check(m.t, err)
	m.write("/etc/shortstop/config.json", strings.Replace(example, "{", strings.TrimSuffix(string(root), "}")+",", 1))
}

func (m *machine) shell(script string) *testenv.Process {
	root, err := filepath.Abs(checkout)
	testenv.Check(m.t, err)
	cmd := exec.Command("bash", "-c", prelude+script)
	cmd.Dir, cmd.Env = m.home, []string{"HOME=" + m.home, "PATH=" + m.home + "/bin:" + os.Getenv("PATH"), "CHECKOUT=" + root}
	process, err := m.env.Edge.Start(cmd)
	testenv.Check(m.t, err)
	return process
}

func (m *machine) run(script string) {
	m.t.Helper()
	if shell := m.shell(script); shell.Wait() != nil {
		m.t.Fatalf("failed:\n%s\n%s", script, shell.Log())
	}
}

// serve starts a daemon in place of the last, and waits until it says that it serves.
func (m *machine) serve(line string) {
	m.t.Helper()
	if m.daemon != nil {
		testenv.Check(m.t, m.daemon.Stop(syscall.SIGINT))
	}
	// So that signals reach the daemon, it replaces the shell.
	if line = strings.TrimPrefix(line, "sudo "); !strings.HasPrefix(line, "make ") {
		line = "exec " + line
	}
	m.daemon = m.shell(line)
	testenv.Check(m.t, m.daemon.AwaitLog("serving listen="))
}
