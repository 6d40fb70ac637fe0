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
)

// Mode says where in a device's receive path the program runs.
type Mode string

// The modes.
const (
	Auto    Mode = "auto"    // native if that works, else generic; generic on a veth
	Native  Mode = "native"  // in the driver
	Generic Mode = "generic" // in the network stack, on any device
)

// An Attachment is the program on one device.
type Attachment struct {
	Device   string   `json:"device"`
	Mode     Mode     `json:"mode"`             // Native or Generic
	Reason   string   `json:"reason,omitempty"` // why Auto did not give Native, and the cure
	Warnings []string `json:"warnings,omitempty"`
	Pinned   bool     `json:"pinned"` // it outlives the daemon
}

// A hook is a device that we were asked to serve.
type hook struct {
	Attachment
	asked   Mode
	index   int
	link    link.Link // nil while the device is gone
	program ebpf.ProgramID
}

const vethCaveat = "a veth loses native replies unless its peer has GRO on (`ethtool -K PEER gro on`) or an XDP program"

// Attach puts the program on a device, and again whenever a device of that name
// comes back. It takes over a link that an earlier daemon left pinned, without
// a gap, and never replaces any other program. The caller logs the result.
func (p *Path) Attach(device string, mode Mode) (Attachment, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return Attachment{}, errClosed
	}
	h, err := p.attach(device, mode)
	if err != nil {
		return Attachment{}, fmt.Errorf("attach to %s: %w", device, err)
	}
	return h.Attachment, nil
}

func (p *Path) attach(name string, mode Mode) (*hook, error) {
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
	if old := p.hooks[name]; old != nil && old.link != nil && old.index == device.Attrs().Index {
		if mode == Auto || mode == old.Mode {
			return old, nil
		}
		return nil, fmt.Errorf("already attached in %s mode (run `shortstop detach %s` first)", old.Mode, name)
	}
	h := &hook{Attachment: Attachment{Device: name}, asked: mode, index: device.Attrs().Index, program: p.kernel.programID}
	if err := p.connect(h, device); err != nil {
		return nil, err
	}
	p.pin(h)
	p.warn(h, device)
	if old := p.hooks[name]; old != nil {
		_ = old.detach() // its device is gone, or has another name now
	}
	p.hooks[name] = h
	return h, nil
}

// connect gives the hook a link that runs our program.
func (p *Path) connect(h *hook, device netlink.Link) error {
	if held := heldMode(device); held != "" {
		if dirIsLocked(estateOf(p.opts.PinDir, ebpf.ProgramID(device.Attrs().Xdp.ProgId))) && device.Attrs().Xdp.ProgId != uint32(h.program) {
			return errDaemonAlive
		}
		pinned := findPinned(p.opts.PinDir, device)
		if pinned == nil {
			return foreignProgram(device)
		}
		if h.asked == Auto || h.asked == held {
			return p.takeOver(h, pinned, held)
		}
		if err := discard(pinned); err != nil {
			return err
		}
	}
	p.clearWay(device)
	if h.asked != Auto {
		return p.hookIn(h, device, h.asked)
	}
	if device.Type() == "veth" {
		h.Reason = vethCaveat + "; if it has, set the mode to native"
	} else if err := p.hookIn(h, device, Native); err != nil {
		h.Reason = err.Error()
	} else {
		return nil
	}
	return p.hookIn(h, device, Generic)
}

// clearWay ends the links of ended daemons for which the kernel would refuse a
// device: those on a device above it, and on a bond's ports.
func (p *Path) clearWay(device netlink.Link) {
	// A link that stays shows in the error of attaching.
	_, _ = detachPinned(p.opts.PinDir, func(name string, pin pinned) bool {
		other := p.host.device(name)
		if other == nil || pin.alive(p.opts.PinDir) {
			return false
		}
		ours, theirs := device.Attrs(), other.Attrs()
		above := theirs.Index == ours.MasterIndex || theirs.ParentIndex == ours.Index && other.Type() != "veth"
		return above || device.Type() == "bond" && theirs.MasterIndex == ours.Index
	})
}

// heldMode returns the mode of the program on a device, or "" if it has none.
func heldMode(device netlink.Link) Mode {
	switch xdp := device.Attrs().Xdp; {
	case xdp == nil || !xdp.Attached:
		return ""
	case xdp.AttachMode == nl.XDP_ATTACHED_SKB:
		return Generic
	}
	return Native
}

func (p *Path) hookIn(h *hook, device netlink.Link, mode Mode) error {
	flags := link.XDPDriverMode
	if mode == Generic {
		flags = link.XDPGenericMode
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: p.kernel.objects.Shortstop, Interface: h.index, Flags: flags})
	if err != nil {
		return fmt.Errorf("%s mode: %w (%s)", mode, err, attachCure(device, mode, err))
	}
	h.link, h.Mode = l, mode
	return nil
}

func (p *Path) warn(h *hook, device netlink.Link) {
	if h.Mode == Native && device.Type() == "veth" {
		h.Warnings = append(h.Warnings, vethCaveat)
	}
	if !p.host.reachable(p.opts.Listen, device) {
		h.Warnings = append(h.Warnings, fmt.Sprintf("no listen address can arrive on %s (add one of its addresses to listen)", h.Device))
	}
	if p.host.hidesVLAN[h.index] {
		h.Warnings = append(h.Warnings, fmt.Sprintf(
			"%s strips VLAN tags, so only its own addresses are answered in the kernel (run `ethtool -K %[1]s rxvlan off`)", h.Device))
	}
}

// followDevices lets go of devices that are gone, and attaches to those that are back.
func (p *Path) followDevices() {
	for name, h := range p.hooks {
		device := p.host.device(name)
		if h.link != nil && (device == nil || device.Attrs().Index != h.index || heldMode(device) == "") {
			p.log.Warn("the XDP program lost its device", "device", name)
			_ = h.detach() // the kernel has most likely done so
		}
		if device == nil {
			h.index = 0
		} else if h.link == nil && device.Attrs().Index != h.index {
			h.index = device.Attrs().Index // one try for each new device
			if back, err := p.attach(name, h.asked); err != nil {
				p.log.Warn("can't attach the XDP program again", "device", name, "error", err)
			} else {
				p.log.Info("attached the XDP program again", "device", name, "mode", back.Mode)
			}
		}
	}
}

// Detach takes the program off a device.
func (p *Path) Detach(device string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := p.hooks[device]
	if h == nil {
		return fmt.Errorf("not attached to %s (`shortstop status` lists the devices)", device)
	}
	delete(p.hooks, device)
	return h.detach()
}

// Attachments lists the devices that the program is on, by name.
func (p *Path) Attachments() []Attachment {
	p.mu.Lock()
	defer p.mu.Unlock()
	var list []Attachment
	for _, name := range slices.Sorted(maps.Keys(p.hooks)) {
		if h := p.hooks[name]; h.link != nil {
			list = append(list, h.Attachment)
		}
	}
	return list
}

// detach leaves alone a link that a successor has taken over.
func (h *hook) detach() error {
	if h.link == nil {
		return nil
	}
	if info, err := h.link.Info(); err == nil && info.Program != h.program {
		return h.leave()
	}
	err := discard(h.link)
	h.link = nil
	if err != nil {
		return fmt.Errorf("detach from %s: %w", h.Device, err)
	}
	return nil
}

// leave closes our end of the link, which ends it unless it is pinned.
func (h *hook) leave() error {
	if h.link == nil {
		return nil
	}
	err := h.link.Close()
	h.link = nil
	return err
}
