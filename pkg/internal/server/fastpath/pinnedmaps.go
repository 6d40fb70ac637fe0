package fastpath

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// Each program has a folder with the pinned maps of its cache, for a successor to
// copy from. Its daemon locks the folder for as long as it runs.
const (
	programsDir = "programs"

	fingerprintPin, statePin, indexPin, pagesPin = "seal", "state", "index", "pages"
)

func mapsDirOf(pinDir string, program ebpf.ProgramID) string {
	return filepath.Join(pinDir, programsDir, fmt.Sprint(program))
}

// slotFormat must change whenever a slot changes its meaning but not its shape.
var slotFormat = 1

// A cacheFingerprint is a hash of a cache's format and of the settings and data
// that its answers are valid under. The zero value matches nothing.
type cacheFingerprint [sha256.Size]byte

// releasedNames spells fields as the fingerprints of released daemons do.
var releasedNames = strings.NewReplacer("StoredAt:", "Born:", "TtlCount:", "Ageing:")

func fingerprintOf(digest []byte) cacheFingerprint {
	if digest == nil {
		return cacheFingerprint{}
	}
	shapes := releasedNames.Replace(fmt.Sprintf("%#v %#v %#v", bpfSlot{}, bpfState{}, bpfSet{}))
	return sha256.Sum256(fmt.Appendf(nil, "%d %s %d %d %d %d %x", slotFormat, shapes, headerSize, lineLen, pageLines, offsetBits, digest))
}

// SetFingerprint records what the kernel's answers are valid under. Call it with nil
// before that changes, and with the new digest once the old answers are out.
func (p *Program) SetFingerprint(digest []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	if err := p.kernel.fingerprint.Put(uint32(0), fingerprintOf(digest)); err != nil {
		p.log.Error("can't record what the kernel's answers rest on", "error", err)
	}
}

func (p *Program) pinning() bool { return p.opts.Linger > 0 && p.opts.PinDir != "" }

// pinMaps does its work once.
func (p *Program) pinMaps() error {
	if p.unlockDir != nil {
		return nil
	}
	if err := ensureBPFFS(p.opts.PinDir); err != nil {
		return err
	}
	k, dir := p.kernel, mapsDirOf(p.opts.PinDir, p.kernel.programID)
	if _, err := safefile.Resolve(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	unlock, err := lockDir(dir)
	if err != nil {
		return err
	}
	p.unlockDir = unlock
	for name, m := range map[string]*ebpf.Map{fingerprintPin: k.fingerprint, statePin: k.objects.StateMap, indexPin: k.objects.IndexMap, pagesPin: k.objects.PageMap} {
		if err := m.Pin(filepath.Join(dir, name)); err != nil {
			p.log.Warn("the next daemon can't adopt the kernel's answers", "error", err)
		}
	}
	return nil
}

// removeStalePins removes the links whose devices are gone, and the pinned maps that have
// neither a daemon nor a link: each holds a whole cache in memory.
func removeStalePins(pinDir string) {
	if !onBPFFS(pinDir) {
		return
	}
	linked := map[string]bool{}
	pins, complete := openPins(pinDir)
	for _, pin := range pins {
		linked[mapsDirOf(pinDir, pin.info.Program)] = true
		pin.link.Close()
	}
	if !complete {
		return
	}
	root, err := os.OpenRoot(pinDir) // the daemon's user may have made symbolic links out of it
	if err != nil {
		return
	}
	defer root.Close()
	names, _ := fs.Glob(root.FS(), programsDir+"/*")
	for _, name := range names {
		if dir := filepath.Join(pinDir, name); !linked[dir] && !dirIsLocked(dir) {
			_ = root.RemoveAll(name) // else it is for a daemon with more rights
		}
	}
}

// HoldPinDir prepares for the loss of privileges: it mounts and makes the pin
// folder now. With byDescriptor, the folder is from then on reached through
// /proc, since only root may enter /sys/fs/bpf.
func (p *Program) HoldPinDir(byDescriptor bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.pinning() {
		return nil
	}
	if err := p.pinMaps(); err != nil || !byDescriptor {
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
	for _, pattern := range []string{".", layoutDir, linkPins, programsDir, programsDir + "/*", programsDir + "/*/*"} {
		names, _ := fs.Glob(os.DirFS(pinDir), pattern)
		for _, name := range names {
			if path := filepath.Join(pinDir, name); path != systemBPFFS {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// releaseMaps leaves the pinned maps to a successor if a link is left too.
func (p *Program) releaseMaps() {
	if p.unlockDir != nil {
		p.unlockDir()
		removeStalePins(p.opts.PinDir)
	}
	if p.pinFolder != nil {
		p.pinFolder.Close()
	}
}

var errDaemonAlive = errors.New("another shortstop that is still running holds it (stop that one, or detach it from the device)")

// lockDir marks a folder of pins as in use until release is called or the process
// ends. Daemons share the default xdp.pin_dir, and neither a clean-up nor a
// takeover may take the program from one that runs.
func lockDir(dir string) (release func(), err error) { return flock(dir, syscall.LOCK_EX) }

// dirIsLocked reports whether a folder is in use. One that can't be opened is not.
func dirIsLocked(dir string) bool {
	release, err := flock(dir, syscall.LOCK_SH|syscall.LOCK_NB)
	if err == nil {
		release()
	}
	return errors.Is(err, syscall.EWOULDBLOCK)
}

func flock(dir string, how int) (release func(), err error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(folder.Fd()), how); err != nil {
		folder.Close()
		return nil, err
	}
	return func() {
		_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_UN) // a child that is being started shares the file
		folder.Close()
	}, nil
}
