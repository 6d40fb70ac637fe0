package fastpath

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// A program's estate is a folder with the pins of its cache, for a successor to
// copy from. Its daemon claims the folder for as long as it lives.
const (
	estatesDir = "programs"

	sealPin, statePin, indexPin, pagesPin = "seal", "state", "index", "pages"
)

func estateOf(pinDir string, program ebpf.ProgramID) string {
	return filepath.Join(pinDir, estatesDir, fmt.Sprint(program))
}

// slotFormat must change whenever a slot changes its meaning but not its shape.
var slotFormat = 1

// A seal stands for the format of a cache and for all that its answers rest on.
// The zero seal matches nothing.
type seal [sha256.Size]byte

func sealOf(digest []byte) seal {
	if digest == nil {
		return seal{}
	}
	return sha256.Sum256(fmt.Appendf(nil, "%d %#v %#v %#v %d %d %d %d %x",
		slotFormat, bpfSlot{}, bpfState{}, bpfSet{}, headerSize, lineLen, pageLines, placeBits, digest))
}

// SetFingerprint records what the answers in the kernel rest on. Call it with nil before
// that changes, and with the new digest once the old answers are out.
func (p *Path) SetFingerprint(digest []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	if err := p.kernel.seal.Put(uint32(0), sealOf(digest)); err != nil {
		p.log.Error("can't record what the kernel's answers rest on", "error", err)
	}
}

func (p *Path) pinning() bool { return p.opts.Linger > 0 && p.opts.PinDir != "" }

// pinEstate does its work once.
func (p *Path) pinEstate() error {
	if p.unclaim != nil {
		return nil
	}
	if err := provideBPFFS(p.opts.PinDir); err != nil {
		return err
	}
	k, dir := p.kernel, estateOf(p.opts.PinDir, p.kernel.programID)
	if _, err := safefile.Resolve(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	unclaim, err := lockDir(dir)
	if err != nil {
		return err
	}
	p.unclaim = unclaim
	for name, m := range map[string]*ebpf.Map{sealPin: k.seal, statePin: k.objects.StateMap, indexPin: k.objects.IndexMap, pagesPin: k.objects.PageMap} {
		if err := m.Pin(filepath.Join(dir, name)); err != nil {
			p.log.Warn("the next daemon can't adopt the kernel's answers", "error", err)
		}
	}
	return nil
}

// tidy removes the links whose devices are gone, and the estates that have
// neither a daemon nor a link: each holds a whole cache in memory.
func tidy(pinDir string) {
	if !onBPFFS(pinDir) {
		return
	}
	linked := map[string]bool{}
	pins, complete := openAllPins(pinDir)
	for _, pin := range pins {
		linked[estateOf(pinDir, pin.info.Program)] = true
		pin.link.Close()
	}
	if !complete {
		return
	}
	root, err := os.OpenRoot(pinDir) // the daemon's user may have laid links out of it
	if err != nil {
		return
	}
	defer root.Close()
	names, _ := fs.Glob(root.FS(), estatesDir+"/*")
	for _, name := range names {
		if dir := filepath.Join(pinDir, name); !linked[dir] && !dirIsLocked(dir) {
			_ = root.RemoveAll(name) // else it is for a daemon with more rights
		}
	}
}

// HoldPinDir prepares for the loss of privileges: it mounts and makes the pin
// folder now. With byDescriptor, the folder is from then on reached through
// /proc, since only root may enter /sys/fs/bpf.
func (p *Path) HoldPinDir(byDescriptor bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.pinning() {
		return nil
	}
	if err := p.pinEstate(); err != nil || !byDescriptor {
		return err
	}
	folder, err := os.Open(p.opts.PinDir)
	if err != nil {
		return err
	}
	path := fmt.Sprint("/proc/self/fd/", folder.Fd())
	if _, err := os.Stat(path); err != nil {
		return folder.Close() // without /proc, the plain path may yet do
	}
	p.pinFolder, p.opts.PinDir = folder, path
	return nil
}

func onBPFFS(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && uint32(stat.Type) == unix.BPF_FS_MAGIC
}

// Pins lists all of ours in a pin folder, and the folder unless it is the system's.
func Pins(pinDir string) (paths []string) {
	if !onBPFFS(pinDir) {
		return nil
	}
	for _, pattern := range []string{".", layoutDir, linkPins, estatesDir, estatesDir + "/*", estatesDir + "/*/*"} {
		names, _ := fs.Glob(os.DirFS(pinDir), pattern)
		for _, name := range names {
			if path := filepath.Join(pinDir, name); path != systemBPFFS {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// giveUpEstate leaves the estate to a successor if a link is left too.
func (p *Path) giveUpEstate() {
	if p.unclaim != nil {
		p.unclaim()
		tidy(p.opts.PinDir)
	}
	if p.pinFolder != nil {
		p.pinFolder.Close()
	}
}

var errDaemonAlive = errors.New("another shortstop that is still running holds it (stop that one, or detach it from the device)")
