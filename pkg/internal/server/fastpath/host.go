package fastpath

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A host is a snapshot of the network devices and their addresses.
type host struct {
	devices    []netlink.Link
	addresses  []hostAddress
	broadcasts []netip.Prefix
	hidesVLAN  map[int]bool // by index: has VLAN devices on it, and strips their tags
}

type hostAddress struct {
	prefix netip.Prefix // the address itself, with the length of its subnet
	device int
}

func readHost() (*host, error) {
	devices, err := dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the network devices: %w", err)
	}
	addrs, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	h := &host{devices: devices, hidesVLAN: map[int]bool{}}
	for _, addr := range addrs {
		h.add(addr)
	}
	for _, device := range devices {
		if device.Type() == "vlan" {
			h.markVLANCarriers(device.Attrs().ParentIndex)
		}
	}
	return h, nil
}

// dump repeats a listing that a change has cut short.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 5 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

func (h *host) add(addr netlink.Addr) {
	ip, ok := netip.AddrFromSlice(addr.IP)
	if !ok || addr.Flags&unix.IFA_F_DADFAILED != 0 {
		return
	}
	bits, _ := addr.Mask.Size()
	prefix := netip.PrefixFrom(ip.Unmap(), bits)
	h.addresses = append(h.addresses, hostAddress{prefix, addr.LinkIndex})
	if prefix.Addr().Is4() && bits < 31 {
		h.broadcasts = append(h.broadcasts, netip.PrefixFrom(lastAddr(prefix), 32))
	}
}

// markVLANCarriers looks at a VLAN's parent and, if that is a bond or a bridge, its ports.
func (h *host) markVLANCarriers(parent int) {
	for _, device := range h.devices {
		if attrs := device.Attrs(); attrs.Index == parent {
			h.hidesVLAN[parent] = stripsVLANTags(attrs.Name)
		} else if attrs.MasterIndex == parent && parent != 0 {
			h.markVLANCarriers(attrs.Index)
		}
	}
}

func (h *host) device(name string) netlink.Link {
	for _, device := range h.devices {
		if device.Attrs().Name == name {
			return device
		}
	}
	return nil
}

// endpoints returns the leaves of those listen addresses of one IP version that
// the host has now. A packet to any other address is in transit.
func (h *host) endpoints(listen []netip.AddrPort, ipv4 bool) map[treeKey]bpfLeaf {
	leaves := map[treeKey]bpfLeaf{}
	for _, endpoint := range listen {
		for _, own := range h.addresses {
			addr := endpoint.Addr().Unmap().WithZone("")
			if addr.IsUnspecified() && addr.Is4() == own.prefix.Addr().Is4() {
				addr = own.prefix.Addr()
			}
			// A loopback address brings its whole subnet.
			if addr.Is4() == ipv4 && (addr == own.prefix.Addr() || addr.IsLoopback() && own.prefix.Contains(addr)) {
				scoped := addr.IsLoopback() || addr.Is6() && addr.IsLinkLocalUnicast()
				leaves[treeKey{addr, uint32(endpoint.Port())}] = bpfLeafENDPOINT_OURS | leafIf(scoped, bpfLeafENDPOINT_SCOPED) |
					bpfLeaf(own.device)&bpfLeafENDPOINT_DEVICE
			}
		}
	}
	return leaves
}

// reachable reports whether a query to a listen address can arrive on a device.
func (h *host) reachable(listen []netip.AddrPort, device netlink.Link) bool {
	for _, ipv4 := range []bool{true, false} {
		for _, leaf := range h.endpoints(listen, ipv4) {
			if leaf&bpfLeafENDPOINT_SCOPED == 0 || int(leaf&bpfLeafENDPOINT_DEVICE) == device.Attrs().Index {
				return true
			}
		}
	}
	return false
}

func (h *host) deviceLeaves() map[treeKey]bpfLeaf {
	leaves := map[treeKey]bpfLeaf{}
	for _, device := range h.devices {
		attrs := device.Attrs()
		leaves[treeKey{port: uint32(attrs.Index)}] = min(bpfLeaf(attrs.MTU), bpfLeafDEVICE_MTU) |
			leafIf(isLoopback(device), bpfLeafDEVICE_LOOPBACK) |
			leafIf(h.hidesVLAN[attrs.Index], bpfLeafDEVICE_HIDES_VLAN)
	}
	return leaves
}

func isLoopback(device netlink.Link) bool { return device.Attrs().Flags&net.FlagLoopback != 0 }

func isEthernet(device netlink.Link) bool {
	return device.Attrs().EncapType == "ether" || isLoopback(device)
}
