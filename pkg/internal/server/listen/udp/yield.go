package udp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A yielder lets a goroutine that never runs out of work give way to those that
// wait for the network. runtime.Gosched would not: the scheduler polls only when
// nothing is runnable, so on one processor a flood of cache hits would hold up
// every upstream reply and TCP client. A yielder waits in the poller instead, for
// an event that it has just caused.
type yielder struct {
	event  *os.File
	raw    syscall.RawConn
	poll   func(fd uintptr) bool // made once, so that a yield allocates nothing
	one    [8]byte
	raised bool
}

func newYielder() (*yielder, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("make an eventfd: %w", err)
	}
	y := &yielder{event: os.NewFile(uintptr(fd), "eventfd")}
	if y.raw, err = y.event.SyscallConn(); err != nil {
		return nil, errors.Join(err, y.close())
	}
	y.poll = y.raiseOrFinish
	binary.NativeEndian.PutUint64(y.one[:], 1)
	return y, nil
}

func (y *yielder) yield() error {
	y.raised = false
	return y.raw.Read(y.poll)
}

// raiseOrFinish never reads the counter: each write is a new edge, and 64 bits last.
func (y *yielder) raiseOrFinish(fd uintptr) (finished bool) {
	if y.raised {
		return true
	}
	_, _, errno := unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&y.one)), uintptr(len(y.one)))
	y.raised = errno == 0
	return !y.raised
}

func (y *yielder) close() error { return y.event.Close() }
