package script

import (
	"fmt"
	"runtime"
	"time"

	lua "github.com/yuin/gopher-lua"
	"golang.org/x/sys/unix"
)

// Limits on a run.
const (
	maxBytes      = 8 << 20 // allocated in all, whether or not still in use
	maxString     = 1 << 20
	maxCallDepth  = 200
	maxStackSlots = 5120
	maxResults    = 4096 // of one built-in function
	maxPcallDepth = 16

	// stepTime turns a timeout into steps. A step takes less than this on a slow
	// processor, so a script that does too much fails the same way everywhere.
	stepTime = 50 * time.Nanosecond
	// checkSteps is how often the clock and the caller's context are looked at.
	checkSteps = 256
)

// Prices. A step is one VM instruction or as much other work, and may allocate
// the 16 bytes of a number or a string header for free.
const (
	callSteps    = 2
	upvalueSteps = 16
	convertSteps = 8   // between a number and its text
	errorSteps   = 200 // a Go panic
	bytesPerStep = 16  // scanned, hashed, compared or copied

	slotBytes        = 16
	growingSlotBytes = 5 * slotBytes // in a slice that append grows by quarters
	tableBytes       = 96
	entryBytes       = 256 // with its share of the index, and the growth of both
	closureBytes     = 64  // and as much for each upvalue
	errorBytes       = 1024
)

// limits is what one run may use.
type limits struct {
	steps int
	bytes int
	cpu   time.Duration // catches work that costs more than its price
}

func limitsFor(timeout time.Duration) limits {
	return limits{steps: int(timeout / stepTime), bytes: maxBytes, cpu: timeout}
}

// usage is what a run has used.
type usage struct {
	steps, bytes int
	nextCheck    int // in steps

	// The clock starts at the first check, which most runs never reach.
	timing     bool
	started    time.Time
	startedCPU time.Duration
}

// Done is what the VM calls before each instruction: its only hook.
func (m *machine) Done() <-chan struct{} {
	m.work(1)
	return nil
}

// work pays for steps that are about to be taken.
func (m *machine) work(steps int) {
	if m.used.steps += steps; m.used.steps > m.used.nextCheck {
		m.check()
	}
}

// scan pays for reading all of a value, if it is a string.
func (m *machine) scan(value lua.LValue) {
	if text, ok := value.(lua.LString); ok {
		m.work(len(text) / bytesPerStep)
	}
}

// allocate pays for memory that is about to be taken.
func (m *machine) allocate(bytes int) {
	if m.used.bytes += bytes; m.used.bytes > m.limits.bytes {
		m.exceedLimit("memory limit exceeded (%d MiB allocated)", m.limits.bytes>>20)
	}
}

func (m *machine) allocateString(size int) {
	m.checkString(size)
	m.allocate(size)
	m.work(size / bytesPerStep)
}

func (m *machine) checkString(size int) {
	if size > maxString {
		m.stop(&scriptError{text: fmt.Sprintf("memory limit exceeded (a string of over %d MiB)", maxString>>20)})
	}
}

func (m *machine) check() {
	used := &m.used
	if used.steps > m.limits.steps {
		m.exceedLimit("time limit exceeded (%d steps); see scripting.timeout", m.limits.steps)
	}
	used.nextCheck = min(used.steps+checkSteps, m.limits.steps)
	if err := m.Err(); err != nil {
		m.stop(&scriptError{text: "stopped: " + err.Error()})
	}
	if !used.timing {
		// Only the processor time of our own thread counts: a busy host is not the script's fault.
		runtime.LockOSThread()
		used.timing, used.started, used.startedCPU = true, time.Now(), cpuTime(unix.CLOCK_THREAD_CPUTIME_ID)
	} else if time.Since(used.started) > m.limits.cpu && cpuTime(unix.CLOCK_THREAD_CPUTIME_ID)-used.startedCPU > m.limits.cpu {
		m.exceedLimit("time limit exceeded (%s of processor time); see scripting.timeout", m.limits.cpu)
	}
}

func cpuTime(clock int32) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(clock, &now) // fails only for a clock that does not exist
	return time.Duration(now.Nano())
}

func (m *machine) exceedLimit(format string, limit any) {
	m.stop(&scriptError{text: fmt.Sprintf(format, limit), overrun: true})
}

// A builder makes a string of unknown length within the budget.
type builder struct {
	m     *machine
	bytes []byte
}

func (b *builder) write(text string) {
	b.m.work(1 + len(text)/bytesPerStep)
	if size := len(b.bytes) + len(text); size > cap(b.bytes) {
		b.m.checkString(size)
		room := min(max(2*size, 64), maxString)
		b.m.allocate(room)
		b.bytes = append(make([]byte, 0, room), b.bytes...)
	}
	b.bytes = append(b.bytes, text...)
}

func (b *builder) value() lua.LValue {
	b.m.allocateString(len(b.bytes))
	return lua.LString(b.bytes)
}
