package testenv

import (
	"fmt"
	"net"
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Connect joins h and peer with a veth pair, and brings both ends up.
func (h *Host) Connect(device string, peer *Host, peerDevice string) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = device
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = peerDevice, netlink.NsFd(peer.network.Fd())
	return inOrder(
		func() error { return h.wrap("add "+device, h.Netlink.LinkAdd(veth)) },
		func() error { return h.setUp(device) },
		func() error { return peer.setUp(peerDevice) },
		func() error { return h.awaitCarrier(device) },
		func() error { return peer.awaitCarrier(peerDevice) },
	)
}

// AddAddr gives a device one more address, with the prefix's route.
func (h *Host) AddAddr(device string, prefix netip.Prefix) error {
	return h.withDevice(device, "add "+prefix.String(), func(link netlink.Link) error {
		return h.Netlink.AddrReplace(link, &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD})
	})
}

// AddLocalAddrs makes addresses the host's own, so that servers can bind them.
func (h *Host) AddLocalAddrs(addrs ...netip.Addr) error {
	for _, addr := range addrs {
		if err := h.AddAddr("lo", hostPrefix(addr)); err != nil {
			return err
		}
	}
	return nil
}

// SetGRO switches generic receive offload. A veth receives what its peer sends
// by native XDP_TX only while this is on.
func (h *Host) SetGRO(device string, on bool) error {
	value := struct{ command, data uint32 }{command: unix.ETHTOOL_SGRO}
	if on {
		value.data = 1
	}
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&value)}
	copy(request.name[:], device)

	return h.wrap("set GRO on "+device, h.Do(func() error {
		socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(socket)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
		return nil
	}))
}

func (h *Host) setUp(device string) error { return h.withDevice(device, "set up", h.Netlink.LinkSetUp) }

// awaitCarrier waits because the kernel drops packets until it has noticed the peer.
func (h *Host) awaitCarrier(device string) error {
	return Await("carrier on "+device, func() bool {
		link, err := h.Netlink.LinkByName(device)
		return err == nil && link.Attrs().OperState == netlink.OperUp
	})
}

// addRoute routes prefix through gateway.
func (h *Host) addRoute(prefix netip.Prefix, gateway netip.Addr) error {
	return h.wrap("route "+prefix.String(), h.Netlink.RouteReplace(route(prefix, gateway)))
}

func (h *Host) withDevice(device, action string, f func(netlink.Link) error) error {
	link, err := h.Netlink.LinkByName(device)
	if err == nil {
		err = f(link)
	}
	return h.wrap(device+": "+action, err)
}

// wrap names the host and the action in err, which may be nil.
func (h *Host) wrap(action string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("host %s: %s: %w", h.Name, action, err)
}

func route(prefix netip.Prefix, gateway netip.Addr) *netlink.Route {
	return &netlink.Route{Dst: ipNet(prefix), Gw: gateway.AsSlice()}
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
