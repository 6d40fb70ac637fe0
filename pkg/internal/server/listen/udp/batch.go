package udp

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// BatchSize is the most datagrams in one system call.
	BatchSize = 64
	cacheLine = 64
	// UnfragmentedSize is the longest reply that every path is taken to carry whole (RFC 9715).
	UnfragmentedSize = 1232
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// A batch is the arguments of recvmmsg or sendmmsg, wired together once.
type batch struct {
	messages [BatchSize]mmsghdr
	vectors  [BatchSize]unix.Iovec
	peers    [BatchSize]peer
}

func (b *batch) init(layout peerLayout) {
	for i := range b.messages {
		header := &b.messages[i].header
		header.Iov = &b.vectors[i]
		header.SetIovlen(1)
		layout.setHeader(header, &b.peers[i])
	}
}

func (b *batch) setBuffer(i int, buffer []byte) {
	b.vectors[i].Base = &buffer[0]
	b.vectors[i].SetLen(len(buffer))
}

// mmsg calls recvmmsg or sendmmsg. The call never sleeps, so the scheduler is
// not told of it; if it were, it would hand our processor to another thread.
func mmsg(call, fd uintptr, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// A queryBatch holds the datagrams of one read.
type queryBatch struct {
	batch
	layout  peerLayout
	buffers [BatchSize][]byte
}

func newQueryBatch(layout peerLayout, maxSize int) *queryBatch {
	b := &queryBatch{layout: layout}
	b.init(layout)
	stride := maxSize + cacheLine // at a power of two, all queries would compete for one set of the CPU's cache
	memory := make([]byte, BatchSize*stride)
	for i := range b.buffers {
		b.buffers[i] = memory[i*stride:][:maxSize]
		b.setBuffer(i, b.buffers[i])
	}
	return b
}

// read returns the number of datagrams read, which is 0 after an error.
func (b *queryBatch) read(fd uintptr) (int, unix.Errno) {
	return mmsg(unix.SYS_RECVMMSG, fd, b.messages[:])
}

// take returns a datagram of the last read, or false if it did not arrive whole.
func (b *queryBatch) take(i int) ([]byte, bool) {
	m := &b.messages[i]
	whole := m.header.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) == 0 && int(m.header.Controllen) == b.layout.controlLen
	m.header.SetControllen(b.layout.controlLen) // the kernel wrote over it
	return b.buffers[i][:m.length:m.length], whole
}

// A replyBatch gathers replies for one write.
type replyBatch struct {
	batch
	count   int
	longest int
	data    []byte // the replies, end to end
}

func newReplyBatch(layout peerLayout) *replyBatch {
	b := &replyBatch{data: make([]byte, 0, BatchSize*UnfragmentedSize)}
	b.init(layout)
	return b
}

// space returns memory in which a reply can be built, so that add need not move it.
func (b *replyBatch) space() []byte { return b.data[len(b.data):] }

// add copies a reply that is not empty into a batch that is not full.
func (b *replyBatch) add(to *peer, reply []byte) {
	start := len(b.data)
	b.data = append(b.data, reply...) // if this moves data, earlier vectors keep the old array alive
	b.setBuffer(b.count, b.data[start:])
	b.peers[b.count] = *to
	b.count, b.longest = b.count+1, max(b.longest, len(reply))
}

func (b *replyBatch) reset() { b.count, b.longest, b.data = 0, 0, b.data[:0] }
