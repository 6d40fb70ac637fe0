package fastpath

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxClockStep is the largest step of the wall clock that adopted answers survive.
const maxClockStep = 5 * time.Second

// Adopt copies the live answers of the programs that ended daemons have left on
// this host's devices, if their fingerprint is that of digest, and counts them. Call it
// before Attach. The error says why some were left.
//
// A copy, unlike shared maps, lets the two programs differ in size and secret.
func (p *Program) Adopt(digest []byte) (adopted int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	seen := map[ebpf.ProgramID]bool{}
	pins, _ := openPins(p.opts.PinDir)
	for _, pin := range pins {
		program := pin.info.Program
		if pin.device() != nil && !pin.daemonRuns(p.opts.PinDir) && !seen[program] {
			seen[program] = true
			n, failure := p.adoptFrom(mapsDirOf(p.opts.PinDir, program), fingerprintOf(digest))
			adopted, err = adopted+n, errors.Join(err, failure)
		}
		pin.link.Close()
	}
	return adopted, err
}

func (p *Program) adoptFrom(dir string, want cacheFingerprint) (int, error) {
	if got, err := readFingerprint(dir); err != nil {
		return 0, err
	} else if got != want || got == (cacheFingerprint{}) {
		return 0, errors.New("the config, the data or the format has changed")
	}
	var old kernel
	var state []bpfState
	defer old.unmap()
	if err := errors.Join(mapPin(&old, &state, dir, statePin), mapPin(&old, &old.sets, dir, indexPin), mapPin(&old, &old.pages, dir, pagesPin)); err != nil {
		return 0, err
	}
	if state[0].LeaseUntil < uint64(process.Monotonic()) {
		return 0, errors.New("xdp.linger has run out")
	} else if time.Duration(state[0].WallOffset-atomic.LoadUint64(&p.kernel.state.WallOffset)).Abs() > maxClockStep {
		return 0, errors.New("the clock has stepped")
	}
	return p.store.adopt(&store{sets: old.sets, pages: old.pages}), nil
}

func readFingerprint(dir string) (s cacheFingerprint, err error) {
	m, err := ebpf.LoadPinnedMap(filepath.Join(dir, fingerprintPin), nil)
	if err != nil {
		return s, fmt.Errorf("open its seal: %w", err)
	}
	defer m.Close()
	err = m.Lookup(uint32(0), &s)
	return s, err
}

func mapPin[T any](k *kernel, elements *[]T, dir, name string) error {
	m, err := ebpf.LoadPinnedMap(filepath.Join(dir, name), nil)
	if err != nil {
		return fmt.Errorf("open its %s: %w", name, err)
	}
	defer m.Close()
	if uintptr(m.ValueSize()) != unsafe.Sizeof(*new(T)) {
		return fmt.Errorf("its %s has another layout", name)
	}
	return mapInto(k, elements, m)
}

// adopt copies from a store that nobody writes any more.
func (s *store) adopt(old *store) (adopted int) {
	now, key := seconds(wire.Now()), make(wire.Key, 0, wire.MaxKeyLen)
	for i := range old.sets {
		for _, way := range &old.sets[i].Ways {
			at := slotOffset(way & offsetMask)
			if way == 0 || int(at)/pageLines >= len(old.pages) {
				continue
			}
			from := old.slot(at)
			data := from.content()
			if data == nil || from.Expires <= now {
				continue
			}
			hash := s.secret.hash(from.appendKey(key))
			s.locked(s.shardOf(hash), func(sh *shard) {
				if sh.adopt(from.appendKey(key), hash, from.bpfSlot, data) {
					adopted++
				}
			})
		}
	}
	return adopted
}

// content returns the used part of data, or nil if the slot is not whole: its
// daemon may have been killed in the middle of a write.
func (s *slot) content() []byte {
	name := bytes.IndexByte(s.data[:wire.MaxNameLen], 0) + 1
	size := padded(name) + padded(int(s.BodyLen)) + 2*int(s.TtlCount)
	if s.Version%2 != 0 || name == 0 || size > len(s.data) {
		return nil
	}
	return s.data[:size]
}

// adopt reports whether the shard has the answer afterwards. When it is full, only one with recent hits enters.
func (sh *shard) adopt(key wire.Key, hash uint64, header bpfSlot, data []byte) bool {
	if at, held := sh.find(key, hash); held && sh.store.slot(at).StoredAt >= header.StoredAt {
		return true
	} else if held {
		sh.release(at)
	}
	c := &sh.staged
	c.header, c.data = header, append(c.buf[:0], data...)
	c.header.Hash = uint32(hash)
	p := sh.poolFor(c)
	if p.full() && header.Uses == 0 {
		return false
	}
	sh.insert(p, hash)
	at, _ := sh.find(key, hash)
	sh.store.slot(at).Uses = header.Uses
	return true
}
