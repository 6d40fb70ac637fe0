package testenv

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// PeerOptions say where a real name server runs.
type PeerOptions struct {
	Host   *Host        // nil means the servers host
	Addrs  []netip.Addr // none means a new IPv4 and IPv6 address on the servers host
	Config string       // more lines for the "server:" clause of its file
}

// A Peer is a real name server, listening at port 53.
type Peer struct {
	*Process
	Addrs []netip.Addr

	// Certificate is what Unbound shows at port 853, for "dot.test" and Addrs.
	Certificate *Certificate

	host *Host
	dir  string
}

// StartNSD serves the zones, as they are now, with NSD.
func (n *Network) StartNSD(options PeerOptions, zones ...*zone.Zone) (*Peer, error) {
	p, err := n.newPeer("nsd", options)
	if err != nil {
		return nil, err
	}
	config := `server:
	database: ""
	zonelistfile: "zone.list"
	xfrdfile: ""
	xfrdir: "."
	rrl-ratelimit: 0
	minimal-responses: yes
	zonesdir: "` + p.dir + `"
` + p.commonConfig(options)

	files := map[string]string{}
	for i, z := range zones {
		file := fmt.Sprintf("%d.zone", i)
		files[file] = z.Text()
		config += fmt.Sprintf("zone:\n\tname: %q\n\tzonefile: %q\n", z.Origin(), file)
	}
	return p, p.start("nsd", config, files)
}

// ReplaceWithNSD stops s, and has NSD serve its zones at its addresses.
func (n *Network) ReplaceWithNSD(s *zone.Server) (*Peer, error) {
	n.StopServer(s)
	return n.StartNSD(PeerOptions{Addrs: s.Addrs}, s.Zones()...)
}

// StartUnbound starts Unbound as a validating resolver of Tree, over TLS too.
func (n *Network) StartUnbound(options PeerOptions) (*Peer, error) {
	p, err := n.newPeer("unbound", options)
	if err != nil {
		return nil, err
	}
	if p.Certificate, err = NewCertificate(p.dir, "dot.test", texts(p.Addrs)...); err != nil {
		return nil, err
	}
	var config strings.Builder
	fmt.Fprintf(&config, `server:
	directory: %q
	tls-service-pem: %q
	tls-service-key: %q
	use-syslog: no
	val-log-level: 2
	ede: yes
	access-control: 0.0.0.0/0 allow
	access-control: ::/0 allow
	local-zone: "test." nodefault
	root-hints: "root.hints"
`, p.dir, p.Certificate.CertFile, p.Certificate.KeyFile)
	for _, anchor := range n.Tree.TrustAnchors() {
		fmt.Fprintf(&config, "\ttrust-anchor: %q\n", anchor)
	}
	for _, addr := range p.Addrs {
		fmt.Fprintf(&config, "\tinterface: %v@%d\n", addr, dotPort)
	}
	config.WriteString(p.commonConfig(options))
	return p, p.start("unbound", config.String(), map[string]string{"root.hints": n.Tree.RootHints()})
}

func (n *Network) newPeer(name string, options PeerOptions) (p *Peer, err error) {
	p = &Peer{Addrs: options.Addrs, host: cmp.Or(options.Host, n.Servers)}
	if len(p.Addrs) == 0 {
		v4, v6 := n.Tree.NewAddrs()
		p.Addrs = []netip.Addr{v4, v6}
	}
	if p.host == n.Servers {
		if err := n.Servers.AddLocalAddrs(p.Addrs...); err != nil {
			return nil, err
		}
	}
	p.dir, err = publicTempDir(n.Dir, name)
	return p, err
}

// commonConfig ends the "server:" clause in the words that NSD and Unbound share.
func (p *Peer) commonConfig(options PeerOptions) string {
	config := "\tusername: \"\"\n\tchroot: \"\"\n\tpidfile: \"\"\n"
	for _, addr := range p.Addrs {
		config += fmt.Sprintf("\tinterface: %v\n", addr)
	}
	return config + options.Config + "\nremote-control:\n\tcontrol-enable: no\n"
}

func (p *Peer) start(program, config string, files map[string]string) (err error) {
	files["config"] = config
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(p.dir, name), []byte(text), 0o644))
	}
	if err != nil {
		return err
	}
	cmd := Command(program, "-d", "-c", filepath.Join(p.dir, "config"))
	// NSD forks. In a PID namespace of their own, the children die with the first.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	if p.Process, err = p.host.Start(cmd); err != nil {
		return err
	}
	return p.AwaitTCP(netip.AddrPortFrom(p.Addrs[len(p.Addrs)-1], dnsPort))
}

func texts(addrs []netip.Addr) []string {
	list := make([]string, len(addrs))
	for i, addr := range addrs {
		list[i] = addr.String()
	}
	return list
}
