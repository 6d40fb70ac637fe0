package testenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Host is a network namespace, and a mount namespace in which /sys shows its
// devices and /sys/fs/bpf is its own. It shares all other files with the machine.
type Host struct {
	Name    string
	Netlink *netlink.Handle // configures the host's devices, addresses and routes
	CPUs    *unix.CPUSet    // if set, the programs that the host starts run only on these

	network, mounts *os.File

	mu        sync.Mutex
	processes []*Process
}

// NewHost returns a host that has only a loopback device.
func NewHost(name string) (*Host, error) {
	h := &Host{Name: name}
	if err := onOwnThread(h.create); err != nil {
		h.Close()
		return nil, fmt.Errorf("create host %s: %w", name, err)
	}
	return h, nil
}

func (h *Host) create() (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("unshare: %w (namespaces need root, and in a container --privileged)", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("keep mounts from the machine: %w", err)
	}
	for _, m := range [][2]string{{"sysfs", "/sys"}, {"bpf", bpfRoot}} {
		if err := unix.Mount(m[0], m[1], m[0], 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", m[1], err)
		}
	}
	if h.network, err = os.Open("/proc/thread-self/ns/net"); err != nil {
		return err
	}
	if h.mounts, err = os.Open("/proc/thread-self/ns/mnt"); err != nil {
		return err
	}
	if h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	for _, setting := range hostSysctls {
		key, value, _ := strings.Cut(setting, "=")
		if err := sysctl(key, value); err != nil {
			return err
		}
	}
	return h.setUp("lo")
}

const bpfRoot = "/sys/fs/bpf"

// hostSysctls undo what a namespace inherits from the machine, and make new
// addresses and "port unreachable" work at once and every time.
var hostSysctls = []string{
	"net.ipv4.ip_forward=0",
	"net.ipv4.conf.all.rp_filter=0",
	"net.ipv4.conf.default.rp_filter=0",
	"net.ipv4.icmp_ratemask=0",
	"net.ipv6.icmp.ratelimit=0",
	"net.ipv6.conf.default.accept_dad=0",
}

// Do runs f on the host. Sockets that f opens and programs that it starts stay
// there, but goroutines that it starts are not on the host.
func (h *Host) Do(f func() error) error {
	return onOwnThread(func() error {
		if err := h.enter(); err != nil {
			return fmt.Errorf("enter host %s: %w", h.Name, err)
		}
		return f()
	})
}

func (h *Host) enter() error {
	dir, err := os.Getwd()
	if err != nil {
		return err
	}
	// A thread can change mount namespace only with a working directory of its own.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	for _, namespace := range []*os.File{h.network, h.mounts} {
		if err := unix.Setns(int(namespace.Fd()), 0); err != nil {
			return err
		}
	}
	return unix.Chdir(dir)
}

// onOwnThread runs f on a thread that ends with it, so that no other
// goroutine ever runs in the namespaces that f entered.
func onOwnThread(f func() error) error {
	done := make(chan error, 1)
	go func() {
		err := errors.New("function on a host did not return") // as after t.Fatal
		defer func() { done <- err }()
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			err = f()
			return
		}
		// The main thread cannot end. Holding it forces the next try elsewhere.
		defer runtime.UnlockOSThread()
		err = onOwnThread(f)
	}()
	return <-done
}

// On is [Host.Do] for a function with a result.
func On[T any](h *Host, f func() (T, error)) (result T, err error) {
	err = h.Do(func() error {
		result, err = f()
		return err
	})
	return result, err
}

// Dial connects from the host to an address, which must not be a name.
func (h *Host) Dial(network string, to netip.AddrPort) (net.Conn, error) {
	return h.DialFrom(network, netip.Addr{}, to)
}

// DialFrom is [Host.Dial] from one of the host's addresses, over "udp" or "tcp".
func (h *Host) DialFrom(network string, from netip.Addr, to netip.AddrPort) (net.Conn, error) {
	dialer := net.Dialer{Timeout: WaitTimeout, LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}
	if network == "udp" {
		dialer.LocalAddr = &net.UDPAddr{IP: from.AsSlice()}
	}
	return On(h, func() (net.Conn, error) { return dialer.Dial(network, to.String()) })
}

// Get fetches a path by HTTP from the host, with a bearer token unless that is empty.
func (h *Host) Get(addr netip.AddrPort, path, token string) (status int, body string, err error) {
	client := http.Client{Timeout: WaitTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return h.Dial("tcp", addr) },
	}}
	request, err := http.NewRequest(http.MethodGet, "http://"+addr.String()+path, nil)
	if err != nil {
		return 0, "", err
	} else if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

// Listen opens a TCP socket on the host.
func (h *Host) Listen(addr netip.AddrPort) (*net.TCPListener, error) {
	return On(h, func() (*net.TCPListener, error) { return net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr)) })
}

// ListenUDP opens a UDP socket on the host.
func (h *Host) ListenUDP(addr netip.AddrPort) (*net.UDPConn, error) {
	return On(h, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr)) })
}

// Sysctl sets one of the host's own kernel settings, whose keys start with "net.".
func (h *Host) Sysctl(key, value string) error {
	if !strings.HasPrefix(key, "net.") {
		return fmt.Errorf("sysctl %s would change the whole machine", key)
	}
	return h.Do(func() error { return sysctl(key, value) })
}

func sysctl(key, value string) error {
	return os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0)
}

// Close kills the host's programs and lets go of its namespaces.
func (h *Host) Close() {
	for _, p := range h.Processes() {
		p.Kill()
		p.log.Close()
	}
	if h.Netlink != nil {
		h.Netlink.Close()
	}
	h.network.Close()
	h.mounts.Close()
}
