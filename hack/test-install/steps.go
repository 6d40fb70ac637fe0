package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

// inOrder runs steps until one fails. A string is a script for the machine.
func (t *installation) inOrder(steps ...any) (err error) {
	for i := 0; i < len(steps) && err == nil; i++ {
		if script, ok := steps[i].(string); ok {
			err = t.sh(script)
		} else {
			err = steps[i].(func() error)()
		}
	}
	return err
}

func (t *installation) nativeHits() error { return t.hits(plainAddr, "eth0", "native") }

func (t *installation) prepare() error {
	return t.sh(`
		[[ $(uname -r) == 6.1.* ]]
		udevadm settle
		mount -o ro /dev/vda /mnt
		ip link set eth0 up
		ip address add 192.168.1.2/24 dev eth0
		ip route add default via 192.168.1.1
		ethtool -i eth0 | grep -x 'driver: virtio_net'
		uname -r; systemctl --version | sed -n 1p`)
}

// codeBlock returns the first block of a language in the install page.
func codeBlock(language string) (string, error) {
	page, err := os.ReadFile("docs/install.md")
	if err != nil {
		return "", err
	}
	match := regexp.MustCompile("(?s)```" + language + "\n(.*?)\n```").FindSubmatch(page)
	if match == nil {
		return "", fmt.Errorf("docs/install.md has no %s block", language)
	}
	return string(match[1]), nil
}

func (t *installation) followInstallPage() error {
	block, err := codeBlock("sh")
	if err != nil {
		return err
	}
	commands := strings.Split(block, "\n")
	if len(commands) > 5 {
		return fmt.Errorf("the page takes %d commands to a kernel hit, and may take 5", len(commands))
	}
	for i, command := range commands {
		if err := t.typeIn(command); err != nil {
			return err
		}
		if i == 0 {
			if err := t.useTestRoot(); err != nil {
				return err
			}
		}
	}
	status, err := t.attached("eth0", "native")
	if err == nil && status.XDP.Hits == 0 {
		return errors.New("the page's commands gave no kernel hit")
	}
	return err
}

func (t *installation) typeIn(command string) error {
	show("$ " + command)
	if !strings.HasSuffix(command, "# on another machine") {
		return t.sh("cd /mnt/" + firstVersion + "\n" + command)
	}
	out, err := t.network.Servers.Run("sh", "-c", command)
	if err == nil && strings.Count(out, "\t"+hotAddress+"\n") != 2 {
		return fmt.Errorf("want two answers, and got:\n%s", out)
	}
	return err
}

// useTestRoot checks that the package alone gave a running resolver, and then
// makes the one edit that the page lacks: the test's root takes the internet's place.
func (t *installation) useTestRoot() error {
	roots, err1 := json.Marshal(t.network.Tree.RootAddrs())
	anchors, err2 := json.Marshal(t.network.Tree.TrustAnchors())
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	return t.sh(fmt.Sprintf(`
		systemctl --quiet is-active shortstop
		[ "$(dig +short +time=30 @127.0.0.1 localhost)" = 127.0.0.1 ]
		echo '"root_servers": %s, "trust_anchors": %s,' | sed -i '/^{/r /dev/stdin' /etc/shortstop/config.json`, roots, anchors))
}

func (t *installation) checkService() error {
	const capabilities = "000000c000001400" // BPF, PERFMON, NET_ADMIN, NET_BIND_SERVICE
	return t.inOrder(`
		systemctl --quiet is-enabled shortstop.service
		fails systemctl --quiet is-enabled shortstop.socket
		[ "$(property Type)" = notify ]
		[ "$(stat -c %U /proc/$(property MainPID))" = shortstop ]
		grep -q 'CapEff:.`+capabilities+`' /proc/$(property MainPID)/status
		[ "$(stat -c %a /sys/fs/bpf)" = 1700 ]
		[ "$(stat -c %U /var/lib/shortstop/data.db)" = shortstop ]
		ip link show eth0 | grep -q ' xdp '
		[[ $(shortstop version) == "shortstop `+firstVersion+` "* ]]
		ls /usr/share/man/man1/shortstop{,-run}.1.gz /usr/share/bash-completion/completions/shortstop >/dev/null
		fails grep . <<<"$(systemd-analyze verify --man=no shortstop.service shortstop.socket 2>&1)"
		systemd-analyze security --threshold=25 shortstop.service | tail -n 1`,
		t.nativeHits,
		func() error { return t.ask(plainAddr, hotName, testenv.TCP) })
}

func (t *installation) reload() error {
	return t.sh(`
		pid=$(property MainPID)
		sed -i '/^{/a "local_records": ["printer.example. 300 A 192.168.1.9"],' /etc/shortstop/config.json
		systemctl reload shortstop
		echo mistake >>/etc/shortstop/config.json
		fails systemctl --quiet reload shortstop 2>/dev/null
		sed -i '$d' /etc/shortstop/config.json
		[ "$(dig +short +time=30 @127.0.0.1 printer.example)" = 192.168.1.9 ]
		[ "$(property MainPID)" = "$pid" ]`)
}

func (t *installation) upgrade() error {
	return t.inOrder(`
		shortstop zone add kept.example 'www 300 A 192.0.2.7'
		cp /etc/shortstop/config.json /root`,
		func() error { return t.underLoad("apt-get -qq install /mnt/" + secondVersion + "/*.deb") }, `
		[[ $(shortstop status) == "shortstop `+secondVersion+`,"* ]]
		cmp /etc/shortstop/config.json /root/config.json
		[ "$(dig +short +time=30 @127.0.0.1 www.kept.example)" = 192.0.2.7 ]
		[ "$(property NRestarts)" = 0 ]`,
		t.nativeHits)
}

// crash has systemd replace a daemon that is killed, and one that hangs.
func (t *installation) crash() error {
	for _, fault := range [][2]string{{"KILL", "code=killed, status=9/KILL"}, {"STOP", "Watchdog timeout"}} {
		if err := t.underLoad(fmt.Sprintf(`
			pid=$(property MainPID)
			kill -%s $pid
			while [ -d /proc/$pid ] || ! systemctl --quiet is-active shortstop; do sleep 1; done
			journalctl -o cat -u shortstop | grep '%s'`, fault[0], fault[1])); err != nil {
			return err
		}
	}
	return t.nativeHits()
}

// activate shows what the socket unit is for: a query waits for a daemon that is not there yet.
func (t *installation) activate() error {
	dropIn, err := codeBlock("ini")
	if err != nil {
		return err
	}
	return t.inOrder(`
		mkdir /etc/systemd/system/shortstop.socket.d
		echo '`+dropIn+`' >/etc/systemd/system/shortstop.socket.d/override.conf
		systemctl daemon-reload
		systemctl stop shortstop
		systemctl --quiet enable --now shortstop.socket
		fails systemctl --quiet is-active shortstop.service`,
		func() error { return t.ask(plainAddr, newName()) },
		func() error { return t.ask(plainAddr, newName(), testenv.TCP) },
		t.nativeHits,
		"systemctl stop shortstop.service 2>/dev/null",
		func() error { return t.ask(plainAddr, newName(), testenv.TCP) }, `
		systemctl --quiet disable --now shortstop.socket
		rm -r /etc/systemd/system/shortstop.socket.d
		systemctl daemon-reload
		systemctl restart shortstop`)
}

// serveOn returns a script that moves the program to a device.
func serveOn(device string) string {
	return `
		sed -i 's|"interfaces".*|"interfaces": ["` + device + `"],|' /etc/shortstop/config.json
		systemctl restart shortstop`
}

func (t *installation) vlan() error {
	return t.inOrder(`
		ip link add link eth0 name eth0.10 up type vlan id 10
		ip address add 192.168.10.2/24 dev eth0.10
		sed -i 's|"listen": \["192|"listen": ["192.168.10.2:53", "192|' /etc/shortstop/config.json`+serveOn("eth0"),
		func() error { return t.hits(vlanAddr, "eth0", "native") },
		serveOn("eth0.10"),
		func() error { return t.hits(vlanAddr, "eth0.10", "generic") }, `
		sed -i 's|"192.168.10.2:53", ||' /etc/shortstop/config.json
		ip link delete eth0.10`)
}

func (t *installation) bond() error {
	return t.inOrder(`
		ip address flush dev eth0
		ip link set eth0 down
		ip link add bond0 address $(cat /sys/class/net/eth0/address) type bond mode active-backup
		ip link set eth0 master bond0
		ip link set bond0 up
		ip address add 192.168.1.2/24 dev bond0
		ip route add default via 192.168.1.1`+serveOn("bond0"),
		func() error { return t.hits(plainAddr, "bond0", "native") },
		// The kernel refuses a port while the last daemon's program is on its bond, and the reverse.
		serveOn("eth0"),
		t.nativeHits,
		serveOn("bond0"),
		func() error { return t.hits(plainAddr, "bond0", "native") })
}

func (t *installation) remove() error {
	return t.inOrder(`
		[[ $(ip link) == *xdp* ]]
		apt-get -qq -y remove shortstop
		[[ $(ip link) != *xdp* ]]
		fails systemctl --quiet is-active shortstop
		[ ! -e /sys/fs/bpf/shortstop ]
		ls /etc/shortstop/config.json /var/lib/shortstop/data.db`,
		func() error {
			if t.ask(plainAddr, hotName, testenv.Within(5*time.Second)) == nil {
				return errors.New("something still answers")
			}
			return nil
		}, `
		dpkg --purge shortstop
		fails grep . <<<"$(find /etc /var/lib /var/log /usr/share/doc -name 'shortstop*')"`)
}
