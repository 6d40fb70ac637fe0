package fastpath

import (
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// A Device is what decides whether the program can run on a network device, and how well.
type Device struct {
	Name   string
	Kind   string // as `ip link` has it: "veth", "vlan", "bond"; "device" for hardware
	Driver string // empty if it does not say
	MTU    int
	// Queues is the receive queues in use, of MaxQueues. Both are 0 if the driver does not say.
	Queues, MaxQueues int

	Ethernet  bool
	Reachable bool  // a query to a listen address can arrive on it
	HidesVLAN bool  // it has VLANs on it, and strips their tags
	Held      bool  // it has an XDP program
	Foreign   error // names that program, unless it is pinned as a shortstop's
}

// Inspect describes the host's devices by name. It changes nothing and needs no
// privilege, but without any it takes every program for a foreign one.
func Inspect(listen []netip.AddrPort, pinDir string) (map[string]Device, error) {
	h, err := readHost()
	if err != nil {
		return nil, err
	}
	devices := map[string]Device{}
	for _, link := range h.devices {
		attrs := link.Attrs()
		d := Device{
			Name: attrs.Name, Kind: link.Type(), Driver: driverOf(attrs.Name), MTU: attrs.MTU,
			Ethernet: isEthernet(link), Reachable: h.reachable(listen, link), HidesVLAN: h.hidesVLAN[attrs.Index], Held: attachedMode(link) != "",
		}
		d.Queues, d.MaxQueues = queuesOf(attrs.Name)
		if d.Held && !onBPFFS(mapsDirOf(pinDir, ebpf.ProgramID(attrs.Xdp.ProgId))) {
			d.Foreign = foreignProgram(link)
		}
		devices[d.Name] = d
	}
	return devices, nil
}

// ethtool makes a request whose command is the first word of data, and reports success.
func ethtool[T any](device string, data *T) bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *T
		_    [16]byte
	}{data: data}
	copy(request.name[:], device)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return errno == 0
}

// stripsVLANTags asks for the device's rxvlan offload. In doubt it says yes,
// which only sends more queries to the daemon.
func stripsVLANTags(device string) bool {
	const flagRxVLAN = 1 << 8
	value := struct{ command, flags uint32 }{command: unix.ETHTOOL_GFLAGS}
	return !ethtool(device, &value) || value.flags&flagRxVLAN != 0
}

func driverOf(device string) string {
	info := unix.EthtoolDrvinfo{Cmd: unix.ETHTOOL_GDRVINFO}
	ethtool(device, &info)
	return unix.ByteSliceToString(info.Driver[:])
}

func queuesOf(device string) (used, most int) {
	type counts struct{ rx, _, _, combined uint32 }
	channels := struct {
		command    uint32
		most, used counts
	}{command: unix.ETHTOOL_GCHANNELS}
	ethtool(device, &channels)
	return int(max(channels.used.rx, channels.used.combined)), int(max(channels.most.rx, channels.most.combined))
}
