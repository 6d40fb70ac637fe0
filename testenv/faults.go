package testenv

import (
	_ "embed" // for the injected source
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A PanicSite is a place where a daemon with faults enabled can be made to panic.
type PanicSite int64

// The sites.
const (
	Nowhere      PanicSite = iota
	InCheck                // the first look at a client's packet, hit or miss
	InSubmit               // the hand-over of a miss
	InFetch                // the fetch of a link, which other queries may share
	InDecode               // the parser of a server's reply, on whichever goroutine reads it
	InStore                // the caching of the packed answer
	InConnection           // an encrypted connection's own look at a query, outside the resolver
)

// faultSwitches is a file that the test and the patched daemon both map.
type faultSwitches struct {
	clockOffset atomic.Int64 // seconds
	panicSite   atomic.Int64
}

// EnableFaults makes the daemon, from its next start, a build of this checkout that obeys
// [Daemon.StepClock] and [Daemon.PanicAt]. The first such build compiles
// nearly every package anew.
func (d *Daemon) EnableFaults() (err error) {
	if d.binary, err = buildWithFaultsOnce(); err != nil {
		return err
	}
	d.Env = append(d.Env, "SHORTSTOP_FAULTS="+d.switchesFile())
	return os.WriteFile(d.switchesFile(), make([]byte, unsafe.Sizeof(faultSwitches{})), 0o644)
}

// StepClock moves the daemon's wall clock by whole seconds, whether it runs
// or not. Its monotonic clock and the machine's clocks stay as they are.
func (d *Daemon) StepClock(step time.Duration) error {
	return d.setSwitch(func(l *faultSwitches) { l.clockOffset.Add(int64(step / time.Second)) })
}

// PanicAt makes a daemon with faults enabled panic at site for each name that has the label "panic".
func (d *Daemon) PanicAt(site PanicSite) error {
	return d.setSwitch(func(l *faultSwitches) { l.panicSite.Store(int64(site)) })
}

func (d *Daemon) switchesFile() string { return filepath.Join(d.Dir, "faultSwitches") }

// setSwitch maps the file, since the daemon could see half of a write.
func (d *Daemon) setSwitch(change func(*faultSwitches)) error {
	file, err := os.OpenFile(d.switchesFile(), os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("%w (call EnableFaults first)", err)
	}
	defer file.Close()
	memory, err := unix.Mmap(int(file.Fd()), 0, int(unsafe.Sizeof(faultSwitches{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	change((*faultSwitches)(unsafe.Pointer(&memory[0])))
	return unix.Munmap(memory)
}

//go:embed testdata/injected.go
var injectedSource string

// A patch adds code to the end of the one line of a file that starts with anchor.
type patch struct{ file, anchor, code string }

func patches(goroot, internal string) []patch {
	clock := filepath.Join(goroot, "src/time/time.go")
	inject := func(site PanicSite, file, function, call string) patch {
		return patch{filepath.Join(internal, file), "func " + function + "(", fmt.Sprintf(call, site)}
	}
	return []patch{
		{clock, "var startNano ", "; var WallOffset *int64"},
		{clock, "\tsec, nsec, mono := runtimeNow()", "; if WallOffset != nil { sec += *WallOffset }"},
		inject(InCheck, "server/frontend/frontend.go", "(f *Frontend) Answer", "wire.InjectedPanic(%d, packet)"),
		inject(InSubmit, "server/frontend/resolve.go", "(f *Frontend) Resolve", "wire.InjectedPanic(%d, packet)"),
		inject(InFetch, "resolver/resolve/stages.go", "(f *fetch) iterateOrForward", "wire.InjectedPanic(%d, f.Name)"),
		inject(InDecode, "wire/message.go", "ParseReply", "InjectedPanic(%d, packet)"),
		inject(InConnection, "server/listen/session/session.go", "(c *Session) wantsPadding", "wire.InjectedPanic(%d, query)"),
		inject(InStore, "cache/answers.go", "(c *Cache) PutAnswer", "wire.InjectedPanic(%d, key)"),
	}
}

func (p patch) apply(source string) (string, error) {
	if n := strings.Count(source, "\n"+p.anchor); n != 1 {
		return "", fmt.Errorf("patch %s: %d lines start with %q, and not one (mend testenv/faults.go)", p.file, n, p.anchor)
	}
	before, rest, _ := strings.Cut(source, "\n"+p.anchor)
	return before + "\n" + p.anchor + strings.Replace(rest, "\n", p.code+"\n", 1), nil
}

var buildWithFaultsOnce = sync.OnceValues(func() (string, error) {
	checkout, output, err := buildDirs()
	if err != nil {
		return "", err
	}
	sources, err := patchedSources(filepath.Join(checkout, "pkg/internal"))
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp("", "shortstop-overlay-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(dir)
	overlay, err := writeOverlay(dir, sources)
	if err != nil {
		return "", err
	}
	return build(checkout, filepath.Join(output, "faults", "shortstop"), "-overlay", overlay)
})

// patchedSources returns the text of the files that differ, by their paths.
func patchedSources(internal string) (map[string]string, error) {
	goroot, err := goEnv("GOROOT")
	if err != nil {
		return nil, err
	}
	sources := map[string]string{filepath.Join(internal, "wire/injected.go"): injectedSource}
	for _, p := range patches(goroot, internal) {
		if sources[p.file] == "" {
			original, err := os.ReadFile(p.file)
			if err != nil {
				return nil, err
			}
			sources[p.file] = string(original)
		}
		if sources[p.file], err = p.apply(sources[p.file]); err != nil {
			return nil, err
		}
	}
	return sources, nil
}

// writeOverlay returns the path to give to go build -overlay.
func writeOverlay(dir string, sources map[string]string) (string, error) {
	copies := map[string]string{}
	for file, source := range sources {
		copies[file] = filepath.Join(dir, fmt.Sprint(len(copies), ".go"))
		if err := os.WriteFile(copies[file], []byte(source), 0o644); err != nil {
			return "", err
		}
	}
	text, err := json.Marshal(map[string]any{"Replace": copies})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, text, 0o644)
}
