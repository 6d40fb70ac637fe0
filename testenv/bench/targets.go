package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	dotPort = 853
	dohPort = 443
)

// A target is a server that can be measured.
type target struct {
	start func(*trial) error
	// For a peer: its program, the flag that prints its version, and its Debian package.
	program, versionFlag, debianPackage string
}

// The peers do not minimise names. With that on, Knot Resolver asks twice for each
// new name and Unbound for some, which would be measured in place of their speed.
var targets = map[string]target{
	"limit":     {start: (*trial).startReflector},
	"xdp":       {start: func(t *trial) error { return t.startShortstop(testenv.XDP("native")) }},
	"generic":   {start: func(t *trial) error { return t.startShortstop(testenv.XDP("generic")) }},
	"userspace": {start: func(t *trial) error { return t.startShortstop(testenv.Config{"xdp": testenv.Config{"mode": "off"}}) }},
	"unbound":   {(*trial).startUnbound, "unbound", "-V", "unbound"},
	"kresd":     {(*trial).startKnot, "kresd", "-V", "knot-resolver"},
	"pdns":      {(*trial).startPowerDNS, "pdns_recursor", "--version", "pdns-recursor"},
	"dnsdist":   {(*trial).startDnsdist, "dnsdist", "--version", "dnsdist"},
}

// cacheMiB is a bound that no server reaches.
func (w *workload) cacheMiB() int { return max(512, w.cached/500) }

func (w *workload) encrypted() bool { return w.name == "dot" || w.name == "doh" }

func (t *trial) startReflector() error {
	attached, err := attach(t.testbed.Edge, t.testbed.edgeDevice, t.generator.objects.Reflect)
	if err == nil {
		t.onClose(attached.Close)
	}
	return err
}

// startShortstop leaves validation, limiter, access list, statistics and persistence on.
func (t *trial) startShortstop(mode testenv.Config) (err error) {
	config := mode.With(testenv.Config{"cache": testenv.Config{"size": t.workload.cacheMiB() << 20}})
	if t.workload.cached > 100_000 { // ten times the default for ten times the names
		config = config.With(testenv.Config{"xdp": testenv.Config{"cache_entries": t.workload.cached / 100_000 << 17}})
	}
	if t.workload.forward {
		config["forward_zones"] = testenv.Config{".": testenv.Config{"servers": []netip.Addr{t.testbed.nsd()}, "validate": false}}
	}
	if t.workload.limited {
		config["rate_limit"] = testenv.Config{"queries_per_second": 50, "burst": 100}
	}
	if t.workload.encrypted() {
		if t.certificate, err = testenv.NewCertificate(t.testbed.Dir, "dns.test"); err != nil {
			return err
		}
		edge := []netip.Addr{testenv.Edge4}
		config["tls"] = testenv.Config{"cert_file": t.certificate.CertFile, "key_file": t.certificate.KeyFile, "dot": edge, "doh": edge}
	}
	d, err := t.testbed.NewDaemon(config)
	if err != nil {
		return err
	}
	t.onClose(func() error { return os.RemoveAll(d.Dir) })
	err = d.Start()
	if d.Process != nil {
		t.daemon, t.process = d, d.Process
		t.onClose(func() error { return d.Stop(syscall.SIGINT) }) // which detaches
	}
	return err
}

func (t *trial) startUnbound() error {
	config := fmt.Sprintf(`
	interface: %v@%d
	num-threads: 1
	msg-cache-size: %[3]dm
	rrset-cache-size: %[3]dm
	outgoing-range: 900
	so-rcvbuf: 4m
	so-sndbuf: 4m
	rrset-roundrobin: no
	qname-minimisation: no
	trust-anchor-signaling: no
`, testenv.Edge4, dohPort, t.workload.cacheMiB())
	if t.workload.forward {
		config += fmt.Sprintf("\tmodule-config: iterator\nforward-zone:\n\tname: .\n\tforward-addr: %v\n", t.testbed.nsd())
	} else {
		config += "\tmodule-config: \"validator iterator\"\n"
	}
	peer, err := t.testbed.StartUnbound(testenv.PeerOptions{Host: t.testbed.Edge, Addrs: []netip.Addr{testenv.Edge4, testenv.Edge6}, Config: config})
	if peer != nil && peer.Process != nil {
		t.certificate = peer.Certificate
		t.setProcess(peer.Process)
	}
	return err
}

func (t *trial) startKnot() error {
	config := fmt.Sprintf(`
for _, module in ipairs({'ta_update', 'ta_signal_query', 'ta_sentinel', 'priming', 'detect_time_skew', 'policy'}) do
	modules.unload(module)
end
net.listen({'%v', '%v'}, 53)
cache.open(%d * MB, 'lmdb://cache')
modules.load('hints')
hints.root_file('root.hints')
modules.unload('hints')
option('NO_MINIMIZE', true)
option('NO_0X20', true)
trust_anchors.remove('.')
trust_anchors.add(%q)
`, testenv.Edge4, testenv.Edge6, t.workload.cacheMiB(), t.anchor())
	return t.startPeer(map[string]string{"config": config}, "kresd", "--noninteractive", "--config", "config", ".")
}

func (t *trial) startPowerDNS() error {
	config := fmt.Sprintf(`
local-address=%v,%v
threads=1
pdns-distributes-queries=no
reuseport=yes
dnssec=validate
qname-minimization=no
stats-ringbuffer-entries=0
lua-config-file=anchor.lua
hint-file=root.hints
dont-query=
max-cache-entries=4000000
max-packetcache-entries=4000000
security-poll-suffix=
socket-dir=.
disable-syslog=yes
`, testenv.Edge4, testenv.Edge6)
	_, digest, _ := strings.Cut(t.anchor(), " DS ")
	files := map[string]string{"recursor.conf": config, "anchor.lua": fmt.Sprintf("clearTA()\naddTA('.', %q)\n", digest)}
	return t.startPeer(files, "pdns_recursor", "--config-dir=.")
}

// startDnsdist puts a packet cache in front of NSD, as dnsdist does not resolve.
func (t *trial) startDnsdist() (err error) {
	config := fmt.Sprintf(`
setSecurityPollSuffix('')
setLocal('%v:53')
addLocal('[%v]:53')
setUDPMultipleMessagesVectorSize(64)
setUDPSocketBufferSizes(4194304, 4194304)
setMaxTCPClientThreads(1)
newServer({address = '%v', maxInFlight = 1000}):setUp()
getPool(''):setCache(newPacketCache(%d))
`, testenv.Edge4, testenv.Edge6, t.testbed.nsd(), 4*(t.workload.cached+t.workload.fresh))
	if t.workload.encrypted() {
		if t.certificate, err = testenv.NewCertificate(t.testbed.Dir, "dns.test"); err != nil {
			return err
		}
		config += fmt.Sprintf(`
addTLSLocal('%[1]v:853', %[2]q, %[3]q, {maxInFlight = 1000})
addDOHLocal('%[1]v:443', %[2]q, %[3]q, '/dns-query')
`, testenv.Edge4, t.certificate.CertFile, t.certificate.KeyFile)
	}
	return t.startPeer(map[string]string{"config": config}, "dnsdist", "--supervised", "--disable-syslog", "--config", "config")
}

func (t *trial) anchor() string {
	return strings.Join(strings.Fields(t.testbed.Tree.TrustAnchors()[0]), " ")
}

// startPeer runs a program in a folder with its files. The folder is in memory,
// which is where Knot Resolver's manual wants the cache.
func (t *trial) startPeer(files map[string]string, program string, args ...string) error {
	dir, err := os.MkdirTemp(t.testbed.Dir, program)
	if err != nil {
		return err
	}
	files["root.hints"] = t.testbed.Tree.RootHints()
	err = t.testbed.Edge.Do(func() (err error) {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", dir, err)
		}
		t.onClose(func() error {
			return t.testbed.Edge.Do(func() error { return syscall.Unmount(dir, syscall.MNT_DETACH) })
		})
		for name, text := range files {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		}
		return err
	})
	if err != nil {
		return err
	}
	cmd := testenv.Command(program, args...)
	cmd.Dir = dir
	process, err := t.testbed.Edge.Start(cmd)
	if err != nil {
		return err
	}
	t.setProcess(process)
	return process.AwaitTCP(netip.AddrPortFrom(testenv.Edge6, dnsPort))
}

func (t *trial) setProcess(p *testenv.Process) {
	t.process = p
	t.onClose(func() error { p.Kill(); return nil })
}
