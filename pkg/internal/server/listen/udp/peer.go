package udp

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A peer is the two ends of a datagram, in the kernel's own form: what
// recvmmsg writes here, sendmmsg reads to address the reply.
type peer struct {
	control pktinfo               // only on a wildcard socket
	name    unix.RawSockaddrInet6 // or the shorter form of IPv4
}

// pktinfo is the control message that names our end.
type pktinfo struct {
	header unix.Cmsghdr
	info   unix.Inet6Pktinfo // or the shorter form of IPv4
}

// A peerLayout says how much of a peer one socket uses.
type peerLayout struct {
	ipv4       bool
	nameLen    uint32
	controlLen int
}

func layoutFor(local netip.Addr) peerLayout {
	layout := peerLayout{local.Is4(), unix.SizeofSockaddrInet6, unix.CmsgLen(unix.SizeofInet6Pktinfo)}
	if layout.ipv4 {
		layout.nameLen, layout.controlLen = unix.SizeofSockaddrInet4, unix.CmsgLen(unix.SizeofInet4Pktinfo)
	}
	if !local.IsUnspecified() {
		layout.controlLen = 0
	}
	return layout
}

// setHeader makes header refer to p.
func (l peerLayout) setHeader(header *unix.Msghdr, p *peer) {
	header.Name, header.Namelen = (*byte)(unsafe.Pointer(&p.name)), l.nameLen
	if l.controlLen > 0 {
		header.Control = (*byte)(unsafe.Pointer(&p.control))
		header.SetControllen(l.controlLen)
	}
}

func (p *peer) client() netip.Addr {
	if p.name.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&p.name)).Addr)
	}
	return netip.AddrFrom16(p.name.Addr).Unmap() // a passed socket may be dual-stack
}

func (p *peer) port() uint16 {
	return binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&p.name.Port))[:])
}

// prepareReply makes a query's peer into that of its reply. It returns false if
// either end is not one host's, for such a query is forged or would draw many replies.
func (l peerLayout) prepareReply(p *peer, client netip.Addr) bool {
	if p.name.Port == 0 || client.IsMulticast() || client.IsUnspecified() || client == limitedBroadcast {
		return false
	}
	if l.controlLen == 0 {
		return true
	}
	// Routes may be asymmetric, so only a link-local reply is tied to the query's device.
	if l.ipv4 {
		info := (*unix.Inet4Pktinfo)(unsafe.Pointer(&p.control.info))
		if !client.IsLinkLocalUnicast() {
			info.Ifindex = 0
		}
		if info.Spec_dst == [4]byte{} { // it reached a passed socket before we set the option
			info.Spec_dst = info.Addr // the kernel sends from no address but its own
		}
		return info.Addr == info.Spec_dst // they differ for a broadcast or a multicast
	}
	asked := netip.AddrFrom16(p.control.info.Addr)
	if !asked.IsLinkLocalUnicast() {
		p.control.info.Ifindex = 0
	}
	return !asked.IsMulticast()
}

var limitedBroadcast = netip.AddrFrom4([4]byte{255, 255, 255, 255})
