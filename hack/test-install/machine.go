package main

import (
	"bufio"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

// commandTimeout bounds the boot and each command, on an emulated CPU of a busy host.
const commandTimeout = 5 * time.Minute

// A machine is the virtual one, reached through the agent on its second serial
// port (see hack/test-install-image). It ends with the network.
type machine struct {
	agent   *os.File
	replies *bufio.Reader
}

// boot starts the image, and leaves it unchanged. The packages folder is /dev/vda.
func boot(ctx context.Context, network *testenv.Network, image, packages string) (*machine, error) {
	host := network.Servers
	if _, err := host.Run("mke2fs", "-q", "-t", "ext4", "-d", packages, packages+".disk", "128M"); err != nil {
		return nil, err
	}
	agent, agentPeer, err1 := socketPair()
	qemuNet, qemuNetPeer, err2 := socketPair()
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	if err := connectTaps(host, qemuNet); err != nil {
		return nil, err
	}
	cmd := testenv.Command("qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot", "-m", "1024", "-smp", "2", "-snapshot",
		"-kernel", filepath.Join(image, "vmlinuz"), "-append", "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 net.ifnames=0",
		"-drive", "if=none,id=root,format=raw,file="+filepath.Join(image, "disk"), "-device", "nvme,drive=root,serial=root",
		"-drive", "if=virtio,format=raw,file="+packages+".disk",
		"-serial", "stdio", "-chardev", "socket,id=agent,fd=3", "-serial", "chardev:agent",
		"-netdev", "socket,id=cable,fd=4", "-device", "virtio-net-pci,netdev=cable,romfile=")
	cmd.ExtraFiles = []*os.File{agentPeer, qemuNetPeer}
	qemu, err := host.Start(cmd)
	if err := errors.Join(err, agentPeer.Close(), qemuNetPeer.Close()); err != nil {
		return nil, fmt.Errorf("%w (qemu is in Debian's package qemu-system-x86)", err)
	}
	context.AfterFunc(ctx, qemu.Kill)

	m := &machine{agent: agent, replies: bufio.NewReader(agent)}
	if _, err := m.readLine(); err != nil {
		return nil, fmt.Errorf("boot: %w; the console says:\n%s", err, qemu.Log())
	}
	return m, nil
}

// socketPair returns our end, which takes deadlines, and qemu's.
func socketPair() (ours, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	return os.NewFile(uintptr(fds[0]), "qemu"), os.NewFile(uintptr(fds[1]), "test"), nil
}

func (m *machine) readLine() (string, error) {
	if err := m.agent.SetDeadline(time.Now().Add(commandTimeout)); err != nil {
		return "", err
	}
	line, err := m.replies.ReadString('\n')
	return strings.TrimSpace(line), err
}

// prelude names the line that fails a script. The agent is root already, and
// "fails" is there because bash -e overlooks a command that starts with "!".
const prelude = `trap 'echo "failed: $BASH_COMMAND"' ERR
sudo() { "$@"; }
fails() { ! "$@"; }
property() { systemctl show --value --property "$1" shortstop.service; }
`

// output runs a bash script, which ends at the first line that fails.
func (m *machine) output(script string) (string, error) {
	if _, err := fmt.Fprintln(m.agent, base64.StdEncoding.EncodeToString([]byte(prelude+script))); err != nil {
		return "", err
	}
	line, err := m.readLine()
	if err != nil {
		return "", fmt.Errorf("no reply from the machine: %w", err)
	}
	status, encoded, _ := strings.Cut(line, " ")
	out, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil || status != "0" {
		return "", errors.Join(err, fmt.Errorf("exit status %s:\n%s", status, out))
	}
	return string(out), nil
}

// sh is output that prints.
func (m *machine) sh(script string) error {
	out, err := m.output(script)
	show(out)
	return err
}

func show(text string) {
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\r\n")
		fmt.Println("   ", line[strings.LastIndex(line, "\r")+1:]) // as a terminal shows dpkg's progress
	}
}
