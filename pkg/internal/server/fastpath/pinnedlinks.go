package fastpath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// layoutDir is the folder of our pins. It gets a new name when they change
// their meaning; links are taken over from the folders of all versions.
const (
	layoutDir = "v1"
	linkPins  = "v*/link-*"
)

// configuredSuffix ends the pin of a link that the config asked for. A successor
// takes over the others unasked, as nothing else records what was attached by hand.
const configuredSuffix = "-configured"

const systemBPFFS = "/sys/fs/bpf"

// pin makes a device's link outlive the process, if it is to, or says why it does not.
func (p *Program) pin(dl *deviceLink) {
	var err error
	if !p.pinning() {
		err = dl.link.Unpin()
	} else if err = p.pinLink(dl); err == nil {
		dl.Pinned = true
	} else {
		_ = dl.link.Unpin() // under a predecessor's pin, it would pass for a leftover
		err = fmt.Errorf("answers will end with the daemon, as the link can't be pinned: %w (mount a BPF file system for xdp.pin_dir, or set xdp.linger to 0)", err)
	}
	if err != nil {
		dl.Warnings = append(dl.Warnings, err.Error())
	}
}

// pinLink names the pin after the link: a device's name may hold a dot, which
// this file system forbids, and its index is unique only in one namespace.
func (p *Program) pinLink(dl *deviceLink) error {
	info, err := dl.link.Info()
	if err != nil {
		return err
	}
	if err := p.pinMaps(); err != nil {
		return err
	}
	dir := filepath.Join(p.opts.PinDir, layoutDir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	removeStalePins(p.opts.PinDir)
	name := fmt.Sprintf("link-%d", info.ID)
	if slices.Contains(p.configured, dl.Name) {
		name += configuredSuffix
	}
	return dl.link.Pin(filepath.Join(dir, name))
}

// SetConfigured names the devices of the config. All others count as attached by hand.
func (p *Program) SetConfigured(devices []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.configured = devices
	for _, dl := range p.links {
		if dl.link != nil && dl.Pinned {
			_ = p.pinLink(dl) // the old pin stays
		}
	}
}

// Leftovers lists the devices on which ended daemons have left their programs, and
// those of them that were attached by hand.
func Leftovers(pinDir string) (all, byHand []string) {
	pins, _ := openPins(pinDir)
	for _, pin := range pins {
		if device := pin.device(); device != nil && !pin.daemonRuns(pinDir) {
			if all = append(all, device.Attrs().Name); !pin.configured {
				byHand = append(byHand, device.Attrs().Name)
			}
		}
		pin.link.Close()
	}
	return all, byHand
}

// ensureBPFFS makes sure that dir is on a BPF file system. It mounts one at the
// usual place, or on dir itself, but never over anybody's files.
func ensureBPFFS(dir string) error {
	existing := dir
	var stat unix.Statfs_t
	for errors.Is(unix.Statfs(existing, &stat), unix.ENOENT) && existing != filepath.Dir(existing) {
		existing = filepath.Dir(existing)
	}
	if uint32(stat.Type) == unix.BPF_FS_MAGIC {
		return nil
	}
	if existing == systemBPFFS {
		dir = existing
	} else if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		return fmt.Errorf("%s holds files, and is no BPF file system", dir)
	}
	if err := unix.Mount("bpf", dir, "bpf", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
		return fmt.Errorf("mount a BPF file system on %s: %w", dir, err)
	}
	return nil
}

// A pinnedLink is a link that some daemon has pinned.
type pinnedLink struct {
	link       link.Link
	info       *link.Info
	configured bool
}

// isOn compares the program too, as a device of another namespace may have the same index.
func (p pinnedLink) isOn(device netlink.Link) bool {
	attrs := device.Attrs()
	return int(p.info.XDP().Ifindex) == attrs.Index && attrs.Xdp != nil && attrs.Xdp.ProgId == uint32(p.info.Program)
}

// device returns nil for a link of another network namespace.
func (p pinnedLink) device() netlink.Link {
	if device, err := netlink.LinkByIndex(int(p.info.XDP().Ifindex)); err == nil && p.isOn(device) {
		return device
	}
	return nil
}

// daemonRuns reports whether the link's daemon still runs.
func (p pinnedLink) daemonRuns(pinDir string) bool {
	return dirIsLocked(mapsDirOf(pinDir, p.info.Program))
}

// openPins opens the pinned links that still have a device, and removes the
// others. It also reports whether every pin could be opened.
func openPins(pinDir string) (pins []pinnedLink, complete bool) {
	if pinDir == "" {
		return nil, false
	}
	complete = true
	names, _ := fs.Glob(os.DirFS(pinDir), linkPins)
	for _, name := range names {
		l, err := link.LoadPinnedLink(filepath.Join(pinDir, name), nil)
		if err != nil {
			complete = false
			continue
		}
		switch info, err := l.Info(); {
		case err != nil || info.XDP() == nil:
			l.Close()
		case info.XDP().Ifindex == 0:
			_ = destroyLink(l)
		default:
			pins = append(pins, pinnedLink{l, info, strings.HasSuffix(name, configuredSuffix)})
		}
	}
	return pins, complete
}

// findPinned returns the pinned link that holds a device, or nil.
func findPinned(pinDir string, device netlink.Link) (found link.Link) {
	pins, _ := openPins(pinDir)
	for _, pin := range pins {
		if found == nil && pin.isOn(device) {
			found = pin.link
		} else {
			pin.link.Close()
		}
	}
	return found
}

// takeOver swaps our program into a link. Each packet meets the old one or ours.
func (p *Program) takeOver(dl *deviceLink, l link.Link, mode Mode) error {
	if err := l.Update(p.kernel.objects.Shortstop); err != nil {
		l.Close()
		return fmt.Errorf("take over the pinned link: %w (run `shortstop detach %s` first)", err, dl.Name)
	}
	dl.link, dl.Mode = l, string(mode)
	if dl.wantedMode == Auto && mode == Generic {
		dl.Reason = "the previous daemon's mode was kept; detach and attach to choose anew"
	}
	return nil
}

// destroyLink ends a link, whoever else has it open. A pin that can't be removed, as
// after a chroot, holds nothing then, and goes when it is next opened.
func destroyLink(l link.Link) error {
	err := l.Detach()
	_ = l.Unpin()
	return errors.Join(err, l.Close())
}

// DetachPinned ends the links under pinDir that are on the named device, or on
// any if the name is empty, and returns the names of their devices. It needs no Program.
func DetachPinned(pinDir, device string) ([]string, error) {
	return detachPinned(pinDir, func(name string, _ pinnedLink) bool { return device == "" || device == name })
}

// DetachLeftovers is DetachPinned for the links whose daemons have ended, so that
// they don't answer from a cache that no flush reaches. A folder that we may not
// read holds none of ours.
func DetachLeftovers(pinDir string) ([]string, error) {
	if _, err := os.ReadDir(pinDir); errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	return detachPinned(pinDir, func(_ string, pin pinnedLink) bool { return !pin.daemonRuns(pinDir) })
}

// detachPinned leaves alone the links of other network namespaces.
func detachPinned(pinDir string, match func(device string, pin pinnedLink) bool) (detached []string, err error) {
	if _, err := os.ReadDir(pinDir); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("look for pinned links: %w (%s)", err, CapabilityHint)
	}
	defer removeStalePins(pinDir)
	pins, _ := openPins(pinDir)
	for _, pin := range pins {
		device := pin.device()
		if device == nil || !match(device.Attrs().Name, pin) {
			pin.link.Close()
		} else if failure := destroyLink(pin.link); failure != nil {
			err = errors.Join(err, fmt.Errorf("detach from %s: %w", device.Attrs().Name, failure))
		} else {
			detached = append(detached, device.Attrs().Name)
		}
	}
	return detached, err
}
