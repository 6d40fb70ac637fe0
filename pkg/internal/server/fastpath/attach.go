package fastpath

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

// Mode says where in a device's receive path the program runs.
type Mode string

// The modes.
const (
	Auto    Mode = "auto"    // native if that works, else generic; generic on a veth
	Native  Mode = "native"  // in the driver
	Generic Mode = "generic" // in the network stack, on any device
)

// A deviceLink is a device that we were asked to serve, and our BPF link on it.
type deviceLink struct {
	control.Interface
	wantedMode Mode
	index      int
	link       link.Link // nil while the device is gone
	program    ebpf.ProgramID
}

const vethWarning = "a veth loses native replies unless its peer has GRO on (`ethtool -K PEER gro on`) or an XDP program"

// Attach puts the program on a device, and again whenever a device of that name
// comes back. It takes over a link that an earlier daemon left pinned, without
// a gap, and never replaces any other program. The caller logs the result.
func (p *Program) Attach(device string, mode Mode) (control.Interface, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return control.Interface{}, errClosed
	}
	dl, err := p.attach(device, mode)
	if err != nil {
		return control.Interface{}, fmt.Errorf("attach to %s: %w", device, err)
	}
	return dl.Interface, nil
}

func (p *Program) attach(name string, mode Mode) (*deviceLink, error) {
	if mode != Auto && mode != Native && mode != Generic {
		return nil, fmt.Errorf("%q is not a mode (use auto, native or generic)", mode)
	}
	if err := p.refreshHost(); err != nil {
		return nil, err
	}
	device := p.host.device(name)
	if device == nil {
		return nil, errors.New("no such device (`ip link` lists them)")
	}
	if !isEthernet(device) {
		return nil, fmt.Errorf("its link type is %s, and the program reads only Ethernet frames (the daemon answers there without it)", device.Attrs().EncapType)
	}
	if old := p.links[name]; old != nil && old.link != nil && old.index == device.Attrs().Index {
		if mode == Auto || mode == Mode(old.Mode) {
			return old, nil
		}
		return nil, fmt.Errorf("already attached in %s mode (run `shortstop detach %s` first)", old.Mode, name)
	}
	dl := &deviceLink{Interface: control.Interface{Name: name}, wantedMode: mode, index: device.Attrs().Index, program: p.kernel.programID}
	if err := p.acquireLink(dl, device); err != nil {
		return nil, err
	}
	p.pin(dl)
	p.addWarnings(dl, device)
	if old := p.links[name]; old != nil {
		_ = old.detach() // its device is gone, or has another name now
	}
	p.links[name] = dl
	return dl, nil
}

// acquireLink gives dl a link that runs our program.
func (p *Program) acquireLink(dl *deviceLink, device netlink.Link) error {
	if held := attachedMode(device); held != "" {
		if dirIsLocked(mapsDirOf(p.opts.PinDir, ebpf.ProgramID(device.Attrs().Xdp.ProgId))) && device.Attrs().Xdp.ProgId != uint32(dl.program) {
			return errDaemonAlive
		}
		pinned := findPinned(p.opts.PinDir, device)
		if pinned == nil {
			return foreignProgram(device)
		}
		if dl.wantedMode == Auto || dl.wantedMode == held {
			return p.takeOver(dl, pinned, held)
		}
		if err := destroyLink(pinned); err != nil {
			return err
		}
	}
	p.detachConflicting(device)
	if dl.wantedMode != Auto {
		return p.attachInMode(dl, device, dl.wantedMode)
	}
	if device.Type() == "veth" {
		dl.Reason = vethWarning + "; if it has, set the mode to native"
	} else if err := p.attachInMode(dl, device, Native); err != nil {
		dl.Reason = err.Error()
	} else {
		return nil
	}
	return p.attachInMode(dl, device, Generic)
}

// detachConflicting ends the links of ended daemons for which the kernel would refuse a
// device: those on a device above it, and on a bond's ports.
func (p *Program) detachConflicting(device netlink.Link) {
	// A link that stays shows in the error of attaching.
	_, _ = detachPinned(p.opts.PinDir, func(name string, pin pinnedLink) bool {
		other := p.host.device(name)
		if other == nil || pin.daemonRuns(p.opts.PinDir) {
			return false
		}
		ours, theirs := device.Attrs(), other.Attrs()
		above := theirs.Index == ours.MasterIndex || theirs.ParentIndex == ours.Index && other.Type() != "veth"
		return above || device.Type() == "bond" && theirs.MasterIndex == ours.Index
	})
}

// attachedMode returns the mode of the program on a device, or "" if it has none.
func attachedMode(device netlink.Link) Mode {
	switch xdp := device.Attrs().Xdp; {
	case xdp == nil || !xdp.Attached:
		return ""
	case xdp.AttachMode == nl.XDP_ATTACHED_SKB:
		return Generic
	}
	return Native
}

func (p *Program) attachInMode(dl *deviceLink, device netlink.Link, mode Mode) error {
	flags := link.XDPDriverMode
	if mode == Generic {
		flags = link.XDPGenericMode
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: p.kernel.objects.Shortstop, Interface: dl.index, Flags: flags})
	if err != nil {
		return fmt.Errorf("%s mode: %w (%s)", mode, err, attachHint(device, mode, err))
	}
	dl.link, dl.Mode = l, string(mode)
	return nil
}

func (p *Program) addWarnings(dl *deviceLink, device netlink.Link) {
	if Mode(dl.Mode) == Native && device.Type() == "veth" {
		dl.Warnings = append(dl.Warnings, vethWarning)
	}
	if !p.host.reachable(p.opts.Listen, device) {
		dl.Warnings = append(dl.Warnings, fmt.Sprintf("no listen address can arrive on %s (add one of its addresses to listen)", dl.Name))
	}
	if p.host.hidesVLAN[dl.index] {
		dl.Warnings = append(dl.Warnings, fmt.Sprintf(
			"%s strips VLAN tags, so only its own addresses are answered in the kernel (run `ethtool -K %[1]s rxvlan off`)", dl.Name))
	}
}

// followDevices lets go of devices that are gone, and attaches to those that are back.
func (p *Program) followDevices() {
	for name, dl := range p.links {
		device := p.host.device(name)
		if dl.link != nil && (device == nil || device.Attrs().Index != dl.index || attachedMode(device) == "") {
			p.log.Warn("the XDP program lost its device", "device", name)
			_ = dl.detach() // the kernel has most likely done so
		}
		if device == nil {
			dl.index = 0
		} else if dl.link == nil && device.Attrs().Index != dl.index {
			dl.index = device.Attrs().Index // one try for each new device
			if back, err := p.attach(name, dl.wantedMode); err != nil {
				p.log.Warn("can't attach the XDP program again", "device", name, "error", err)
			} else {
				p.log.Info("attached the XDP program again", "device", name, "mode", back.Mode)
			}
		}
	}
}

// Detach takes the program off a device.
func (p *Program) Detach(device string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	dl := p.links[device]
	if dl == nil {
		return fmt.Errorf("not attached to %s (`shortstop status` lists the devices)", device)
	}
	delete(p.links, device)
	return dl.detach()
}

// Attachments lists the devices that the program is on, by name.
func (p *Program) Attachments() []control.Interface {
	p.mu.Lock()
	defer p.mu.Unlock()
	var list []control.Interface
	for _, name := range slices.Sorted(maps.Keys(p.links)) {
		if dl := p.links[name]; dl.link != nil {
			list = append(list, dl.Interface)
		}
	}
	return list
}

// detach leaves alone a link that a successor has taken over.
func (dl *deviceLink) detach() error {
	if dl.link == nil {
		return nil
	}
	if info, err := dl.link.Info(); err == nil && info.Program != dl.program {
		return dl.closeLink()
	}
	err := destroyLink(dl.link)
	dl.link = nil
	if err != nil {
		return fmt.Errorf("detach from %s: %w", dl.Name, err)
	}
	return nil
}

// closeLink closes our end of the link, which ends it unless it is pinned.
func (dl *deviceLink) closeLink() error {
	if dl.link == nil {
		return nil
	}
	err := dl.link.Close()
	dl.link = nil
	return err
}
