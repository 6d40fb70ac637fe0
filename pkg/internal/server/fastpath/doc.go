// Package fastpath loads the XDP program, attaches it to devices and feeds it.
//
// The kernel holds copies of answers from the daemon's cache. Losing one costs
// a trip to user space and never changes an answer. The daemon and the program
// share their maps as plain memory, so feeding it takes no system call and
// needs no privilege. All methods are safe for concurrent use.
package fastpath

// The kernel's headers are the same for BPF on every host, but Debian keeps some
// in a folder named after the host's architecture.
//go:generate go tool bpf2go -target bpfel -tags linux -type address -type node -type family -type rate -type disposition -type layout -type leaf -type slot -type event -type event_kind bpf ../../../../bpf/shortstop.c -- -mcpu=v3 -Wall -Wextra -Werror -fno-strict-aliasing -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
