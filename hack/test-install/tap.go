package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/shortstop-dns/shortstop/testenv"
)

// The machine's addresses: the install page's, and one on VLAN 10. The test
// host has the address before each.
var (
	plainAddr = netip.MustParseAddr("192.168.1.2")
	vlanAddr  = netip.MustParseAddr("192.168.10.2")
)

// vlanTag is VLAN 10's, and goes after a frame's two addresses.
var vlanTag = []byte{0x81, 0x00, 0, 10}

const tagOffset = 12

// connectTaps connects qemu's socket to two taps on the host, one for untagged frames
// and one for VLAN 10. So the host's kernel needs no VLAN support, and a reply
// that has lost its tag reaches the wrong device and is dropped.
func connectTaps(host *testenv.Host, qemuNet *os.File) error {
	plain, err1 := addTap(host, "plain0", plainAddr.Prev())
	tagged, err2 := addTap(host, "vlan10", vlanAddr.Prev())
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	go toMachine(qemuNet, plain, nil)
	go toMachine(qemuNet, tagged, vlanTag)
	go fromMachine(qemuNet, plain, tagged)
	return nil
}

func addTap(host *testenv.Host, name string, addr netip.Addr) (*os.File, error) {
	tap := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI, Queues: 1}
	tap.Name = name
	if err := host.Do(func() error { return netlink.LinkAdd(tap) }); err != nil {
		return nil, err
	}
	return tap.Fds[0], errors.Join(host.Netlink.LinkSetUp(tap), host.AddAddr(name, netip.PrefixFrom(addr, 24)))
}

// toMachine copies frames until either side closes. On qemu's socket, each follows its length.
func toMachine(qemuNet, tap *os.File, tag []byte) {
	frame := make([]byte, 1<<16)
	for {
		n, err := tap.Read(frame)
		if err != nil {
			return
		}
		length := binary.BigEndian.AppendUint32(nil, uint32(n+len(tag)))
		if _, err := qemuNet.Write(slices.Concat(length, frame[:tagOffset], tag, frame[tagOffset:n])); err != nil {
			return
		}
	}
}

func fromMachine(qemuNet, plain, tagged *os.File) {
	var length uint32
	for binary.Read(qemuNet, binary.BigEndian, &length) == nil {
		frame := make([]byte, length)
		if _, err := io.ReadFull(qemuNet, frame); err != nil {
			return
		}
		// A frame that a tap refuses is lost, as on a wire.
		if len(frame) > tagOffset && bytes.HasPrefix(frame[tagOffset:], vlanTag) {
			_, _ = tagged.Write(slices.Delete(frame, tagOffset, tagOffset+len(vlanTag)))
		} else {
			_, _ = plain.Write(frame)
		}
	}
}
