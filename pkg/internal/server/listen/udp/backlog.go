package udp

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// missesWhileBacklogged is how many queries of a batch may start a resolution while
// the socket is close to overflowing. The others are dropped: resolving them
// would keep us from reading, and the kernel would then drop hits and misses alike.
const missesWhileBacklogged = 1

// IsBacklogged reports whether the socket's buffer is half full or, if it was, is yet to drain to an eighth.
func IsBacklogged(fd uintptr, was bool) bool {
	var memory [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(memory))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&memory)), uintptr(unsafe.Pointer(&size)), 0)
	used, room := memory[unix.SK_MEMINFO_RMEM_ALLOC], memory[unix.SK_MEMINFO_RCVBUF]
	return errno == 0 && (used > room/2 || was && used > room/8)
}
