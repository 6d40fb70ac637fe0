package doctor

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
)

const (
	userspace = "userspace"
	// headersLen is IPv6's and UDP's.
	headersLen = 48
)

func (c *checker) xdp() {
	if c.Config.XDP.Mode == "off" {
		c.ok("xdp", `xdp.mode is "off"`)
		return
	}
	var host unix.Utsname
	_ = unix.Uname(&host) // fails only for a bad pointer
	c.kernel(unix.ByteSliceToString(host.Release[:]))
	c.capabilities()
	c.pinFolder()
	c.devices()
	if c.Status != nil {
		c.counters(c.Status.XDP.Passed)
	}
}

// withoutXDP is the weight of what keeps the program off a device.
func (c *checker) withoutXDP() Level {
	if c.Config.XDP.Mode == string(fastpath.Auto) || len(c.Config.XDP.Interfaces) == 0 {
		return Warn
	}
	return Fail
}

// withoutNative is the weight of what keeps it out of the driver.
func (c *checker) withoutNative() Level {
	if c.Config.XDP.Mode == string(fastpath.Native) {
		return Fail
	}
	return Warn
}

func (c *checker) kernel(release string) {
	version := make([]int, 2)
	_, _ = fmt.Sscanf(release, "%d.%d", &version[0], &version[1]) // what is unreadable counts as old
	if slices.Compare(version, []int{6, 1}) < 0 && (c.Status == nil || !c.Status.XDP.Active) {
		c.add("kernel", c.withoutXDP(), `upgrade it, or set xdp.mode to "off"`, "Linux %s is older than 6.1, which the XDP program needs", release)
	} else {
		c.ok("kernel", "Linux %s", release)
	}
}

// capabilities are the daemon's business once it runs: its devices show whether it had them.
func (c *checker) capabilities() {
	switch missing := fastpath.MissingCapabilities(); {
	case c.Status != nil || c.daemonUnreachable():
	case missing != "":
		c.add("rights", c.withoutXDP(), fastpath.CapabilityHint, "this user lacks %s, and can't load the XDP program", missing)
	default:
		c.ok("rights", "this user has the capabilities to load and attach the XDP program")
	}
}

func (c *checker) pinFolder() {
	dir := c.Config.XDP.PinDir
	var stat unix.Statfs_t
	switch err := unix.Statfs(nearest(dir), &stat); {
	case c.Config.XDP.Linger == 0:
		c.ok("bpffs", "xdp.linger is 0, so nothing is pinned")
	case err == nil && uint32(stat.Type) == unix.BPF_FS_MAGIC:
		c.ok("bpffs", "%s is on a BPF file system", dir)
	default:
		c.add("bpffs", Warn, "run `mount -t bpf bpf /sys/fs/bpf` and keep xdp.pin_dir below that, or set xdp.linger to 0",
			"%s is on no BPF file system; unless the daemon may mount one, the kernel's answers end with it", dir)
	}
}

// nearest returns path or, if we can't see it, the nearest folder above it that we can.
func nearest(path string) string {
	for unix.Access(path, unix.F_OK) != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	return path
}

func (c *checker) listening() []netip.AddrPort {
	if c.Status != nil {
		return c.Status.Listen
	}
	return c.Config.Listen
}

func (c *checker) devices() {
	names, running := slices.Clone(c.Config.XDP.Interfaces), map[string]control.Interface{}
	if c.Status != nil {
		for _, device := range c.Status.XDP.Interfaces {
			names, running[device.Name] = append(names, device.Name), device
		}
	}
	slices.Sort(names)
	devices, err := fastpath.Inspect(c.listening(), c.Config.XDP.PinDir)
	if err != nil {
		c.add("device", Warn, "allow netlink sockets", "%v", err)
		return
	} else if len(names) == 0 {
		c.add("device", Warn, "set xdp.interfaces, or run `shortstop attach IFACE`", "no device is named, so the kernel answers nothing")
	}
	for _, name := range slices.Compact(names) {
		if device, ok := devices[name]; ok {
			c.device(device, running[name])
		} else {
			c.add("device", c.withoutXDP(), "correct xdp.interfaces; `ip link` lists the devices", "%s does not exist", name)
		}
	}
}

// device takes what a running daemon says of it, which may be nothing.
func (c *checker) device(d fastpath.Device, running control.Interface) {
	if !d.Ethernet {
		c.add("device", c.withoutXDP(), "take it out of xdp.interfaces; the daemon answers there", "%s carries no Ethernet frames", d.Name)
		return
	}
	c.attachment(d, running)
	if !d.Reachable {
		c.add("device", Warn, "add one of its addresses to listen", "no listen address can arrive on %s", d.Name)
	}
	if d.HidesVLAN {
		c.add("vlan", Warn, fmt.Sprintf("run `ethtool -K %s rxvlan off`", d.Name), "%s strips VLAN tags, so the kernel answers only on its own addresses", d.Name)
	}
	if fits := d.MTU - headersLen; fits < int(c.Config.EDNSBufferSize) {
		c.add("mtu", Warn, fmt.Sprintf("raise the MTU, or lower edns_buffer_size to %d", fits), "%s has an MTU of %d, so long replies leave in fragments", d.Name, d.MTU)
	}
	if c.Config.XDP.Mode != string(fastpath.Generic) {
		c.driver(d, running.Mode == string(fastpath.Native))
	}
}

func (c *checker) attachment(d fastpath.Device, running control.Interface) {
	about := fmt.Sprintf("%s (%s, MTU %d)", d.Name, cmp.Or(d.Driver, d.Kind), d.MTU)
	switch attached := running.Mode != "" && running.Mode != userspace; {
	case attached && running.Reason != "":
		c.add("device", Warn, running.Reason, "%s runs the program in %s mode", about, running.Mode)
	case attached:
		c.ok("device", "%s runs the program in %s mode", about, running.Mode)
	case d.Foreign != nil && fastpath.MissingCapabilities() != "":
		c.add("device", Warn, "run doctor as root", "%s has an XDP program, which may be ours", about)
	case d.Foreign != nil:
		c.add("device", c.withoutXDP(), `stop that program, or set xdp.mode to "auto" to answer from userspace`, "%s: %v", about, d.Foreign)
	case running.Mode == userspace:
		c.add("device", c.withoutXDP(), running.Reason, "%s is served from userspace", about)
	case c.Status != nil:
		c.add("device", Warn, fmt.Sprintf("run `shortstop attach %s`", d.Name), "%s is in xdp.interfaces, but not attached", about)
	case d.Held:
		c.ok("device", "%s has the program of another shortstop, which the next daemon replaces if that one has ended", about)
	default:
		c.ok("device", "%s is free for the program", about)
	}
	if running.Mode != "" && running.Mode != userspace && !running.Pinned && c.Config.XDP.Linger > 0 {
		c.add("bpffs", Warn, "let the daemon's user write xdp.pin_dir, on a BPF file system, and restart", "the program on %s is not pinned, and ends with the daemon", d.Name)
	}
}

// driver names the known obstacles to native mode.
func (c *checker) driver(d fastpath.Device, native bool) {
	switch {
	case d.Kind == "veth":
		if native || c.Config.XDP.Mode == string(fastpath.Native) {
			c.add("driver", Warn, "run `ethtool -K PEER gro on` at the other end, or use generic mode", "%s is a veth, which loses native replies unless its peer has GRO on or an XDP program", d.Name)
		}
	case native:
		return
	case d.Kind == "vlan" || d.Kind == "bridge":
		c.add("driver", c.withoutNative(), "attach to the devices under it", "%s is a %s, which has no native mode", d.Name, d.Kind)
		return
	case d.Kind == "bond":
		c.add("driver", Warn, "attach to the devices under it", "%s is a bond, which has native mode only in some bonding modes", d.Name)
	case (d.Driver == "ena" || d.Driver == "gve") && d.Queues > d.MaxQueues/2:
		c.add("driver", Warn, halveQueues(d), "%s uses %d of %d queues, and %s needs half of them for native mode", d.Name, d.Queues, d.MaxQueues, d.Driver)
	case d.Driver == "virtio_net":
		c.add("driver", Warn, fmt.Sprintf("if it is refused, run `ethtool -K %s rx-gro-hw off`, or have the hypervisor turn guest offloads off and give two queues for each CPU", d.Name),
			"%s is virtio, whose native mode depends on the hypervisor's offloads and queues", d.Name)
	}
	if !native && d.MTU > fastpath.OnePageMTU {
		c.add("mtu", Warn, fmt.Sprintf("run `ip link set %s mtu %d`, or less", d.Name, fastpath.OnePageMTU), "%s has an MTU of %d, with which most drivers refuse native mode", d.Name, d.MTU)
	}
}

func halveQueues(d fastpath.Device) string {
	half := max(d.MaxQueues/2, 1)
	if d.Driver == "gve" {
		return fmt.Sprintf("run `ethtool -L %s rx %d tx %[2]d`", d.Name, half)
	}
	return fmt.Sprintf("run `ethtool -L %s combined %d`", d.Name, half)
}

// counters looks for hits that the kernel had to leave to the daemon.
func (c *checker) counters(passed map[string]uint64) {
	for _, p := range []struct{ reason, why, hint string }{
		{"no_room", "their frames could not grow to the reply", "try the other xdp.mode; the daemon answers them meanwhile"},
		{"over_mtu", "their replies were longer than the MTU", "raise the MTU, or lower edns_buffer_size"},
		{"vlan_hidden", "the device may have stripped their VLAN tags", "run `ethtool -K IFACE rxvlan off`"},
		{"lease_over", "the daemon had stood still for longer than xdp.linger", "look for a lack of memory or CPU, or raise xdp.linger"},
	} {
		if n := passed[p.reason]; n > 0 {
			c.add("counters", Warn, p.hint, "%d queries went up to the daemon as %s (%s)", n, p.why, p.reason)
		}
	}
}
