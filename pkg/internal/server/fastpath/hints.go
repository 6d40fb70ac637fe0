package fastpath

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// CapabilityHint says how to get the capabilities that Load needs.
const CapabilityHint = "run as root, or with AmbientCapabilities=CAP_BPF CAP_NET_ADMIN CAP_PERFMON"

// loadError adds the hint to the kernel's refusal of the program or its maps.
func loadError(err error) error {
	denied := errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES)
	if missing := MissingCapabilities(); missing != "" && (denied || errors.Is(err, ebpf.ErrNotSupported)) {
		// The library's text blames a limit on locked memory, which no kernel that we support applies.
		return fmt.Errorf("load the XDP program: %w: the process lacks %s (%s)", unix.EPERM, missing, CapabilityHint)
	}
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("load the XDP program: %w (a user namespace, a seccomp filter or a security module forbids bpf(2); allow it, or run on the host)", unix.EPERM)
	case errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("load the XDP program: %w (lower xdp.cache_entries or rate_limit.max_buckets)", err)
	}
	return fmt.Errorf("load the XDP program: %w (it needs Linux 6.1 or later, built with BPF)", err)
}

// MissingCapabilities lists those that Load needs and the process lacks.
func MissingCapabilities() string {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return ""
	}
	held := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	var missing []string
	for _, needed := range []struct {
		name string
		bit  int
	}{{"CAP_BPF", unix.CAP_BPF}, {"CAP_NET_ADMIN", unix.CAP_NET_ADMIN}, {"CAP_PERFMON", unix.CAP_PERFMON}} {
		if held&(1<<needed.bit|1<<unix.CAP_SYS_ADMIN) == 0 {
			missing = append(missing, needed.name)
		}
	}
	return strings.Join(missing, ", ")
}

// OnePageMTU is about the largest frame that drivers fit in a page with XDP's headroom.
const OnePageMTU = 3498

// attachHint guesses from the error and the device what would let an attachment
// succeed. Drivers give their own words to netlink only, not to a BPF link.
func attachHint(device netlink.Link, mode Mode, err error) string {
	attrs := device.Attrs()
	switch {
	case errors.Is(err, unix.EPERM):
		return CapabilityHint
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return "an XDP program holds it, or a device above or below it; see `ip link show`"
	case mode == Generic:
		return "see `dmesg`"
	case device.Type() == "vlan" || device.Type() == "bond" || device.Type() == "bridge":
		return fmt.Sprintf("for native mode, attach to the devices under this %s", device.Type())
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Sprintf("its driver has no XDP, or none with this MTU or these offloads; see `ethtool -k %s`", attrs.Name)
	case attrs.MTU > OnePageMTU:
		return fmt.Sprintf("an MTU of %d is too large for most drivers; try `ip link set %s mtu 1500`", attrs.MTU, attrs.Name)
	}
	return fmt.Sprintf("the driver may need spare queues (halve them with `ethtool -L %s`) or LRO off; see `dmesg`", attrs.Name)
}

// foreignProgram names the program that holds a device.
func foreignProgram(device netlink.Link) error {
	id := device.Attrs().Xdp.ProgId
	name := fmt.Sprintf("id %d", id)
	if program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id)); err == nil {
		defer program.Close()
		if info, err := program.Info(); err == nil && info.Name != "" {
			name = fmt.Sprintf("%q (id %d)", info.Name, id)
		}
	}
	return fmt.Errorf("the XDP program %s holds it, and is never replaced (stop its owner; `bpftool net show dev %s` and `bpftool link` show more)",
		name, device.Attrs().Name)
}
