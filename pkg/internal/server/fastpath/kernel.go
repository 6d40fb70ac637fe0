package fastpath

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// kernel is the loaded program, and its maps as memory that both sides use.
type kernel struct {
	objects     bpfObjects
	programID   ebpf.ProgramID
	fingerprint *ebpf.Map // the program does not use it
	events      *ringbuf.Reader
	eventFile   *os.File
	mappings    [][]byte

	state    *bpfState
	rules    []bpfRules
	sets     []bpfSet
	pages    []bpfPage
	buckets  []bpfBucket
	refusals []bpfRefusals

	tick time.Duration // of the coarse clock
}

func loadKernel(layout storeLayout, maxBuckets int) (*kernel, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	starts := bucketStarts(maxBuckets)
	for name, entries := range map[string]int{
		bpfMapIndexMap:   layout.sets,
		bpfMapPageMap:    layout.pages,
		bpfMapBucketMap:  overflowBuckets + starts + bucketProbes,
		bpfMapRefusalMap: overflowBuckets + starts + bucketProbes,
	} {
		spec.Maps[name].MaxEntries = uint32(entries)
	}
	if err := spec.Variables[bpfVarWeakOrdering].Set(runtime.GOARCH != "amd64"); err != nil {
		return nil, err
	}
	k := &kernel{}
	if err := spec.LoadAndAssign(&k.objects, nil); err != nil {
		return nil, loadError(err)
	}
	if err := k.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("open the XDP program's maps: %w", err), k.close())
	}
	k.state.Buckets = uint32(starts)
	return k, nil
}

func (k *kernel) open() error {
	var state []bpfState
	err := errors.Join(
		mapInto(k, &state, k.objects.StateMap), mapInto(k, &k.rules, k.objects.RulesMap),
		mapInto(k, &k.sets, k.objects.IndexMap), mapInto(k, &k.pages, k.objects.PageMap),
		mapInto(k, &k.buckets, k.objects.BucketMap), mapInto(k, &k.refusals, k.objects.RefusalMap))
	if err != nil {
		return err
	}
	k.state = &state[0]
	info, err := k.objects.Shortstop.Info()
	if err != nil {
		return err
	}
	k.programID, _ = info.ID()
	var tick unix.Timespec
	if err := unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick); err != nil {
		return err
	}
	k.tick = time.Duration(tick.Nano())
	if k.fingerprint, err = ebpf.NewMap(&ebpf.MapSpec{Name: "seal", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(cacheFingerprint{})), MaxEntries: 1}); err != nil {
		return err
	}
	if k.eventFile, err = openPollable(k.objects.EventMap); err != nil {
		return err
	}
	k.events, err = ringbuf.NewReader(k.objects.EventMap)
	return err
}

// mapInto makes an array map's elements a slice.
func mapInto[T any](k *kernel, elements *[]T, m *ebpf.Map) error {
	count := int(m.MaxEntries())
	memory, err := unix.Mmap(m.FD(), 0, count*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	k.mappings = append(k.mappings, memory)
	*elements = unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), count)
	return nil
}

func (k *kernel) unmap() {
	for _, memory := range k.mappings {
		_ = unix.Munmap(memory) // fails only for what is not mapped
	}
}

func (k *kernel) close() error {
	k.unmap()
	k.eventFile.Close() // perhaps for the second time
	return errors.Join(k.fingerprint.Close(), k.objects.Close())
}

// setWallClock tells the program how to get Unix time. Its coarse clock lags, so
// the offset leads by more than that: an answer may expire early, never late.
func (k *kernel) setWallClock() {
	offset := int64(math.MaxInt64)
	for range 3 { // a pause between the two readings makes the offset too large
		since := process.Monotonic()
		offset = min(offset, time.Now().UnixNano()-int64(since))
	}
	atomic.StoreUint64(&k.state.WallOffset, uint64(offset+int64(lagTicks*k.tick)))
}

// lagTicks bounds how far the coarse clock is behind.
const lagTicks = 4

func (k *kernel) renewLease(linger time.Duration) {
	until := uint64(math.MaxUint64)
	if linger > 0 {
		until = uint64(process.Monotonic()) + uint64(linger)
	}
	atomic.StoreUint64(&k.state.LeaseUntil, until)
}
