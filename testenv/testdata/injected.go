// This file joins package wire in the patched build; see testenv/faults.go.

package wire

import (
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

var faultSwitches = new(struct{ clockOffset, panicSite int64 })

func init() {
	path := os.Getenv("SHORTSTOP_FAULTS")
	if path == "" {
		return // a command, and not the daemon
	}
	file, err := os.Open(path)
	if err != nil {
		panic(err)
	}
	defer file.Close()
	memory, err := syscall.Mmap(int(file.Fd()), 0, int(unsafe.Sizeof(*faultSwitches)), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		panic(err)
	}
	faultSwitches = (*struct{ clockOffset, panicSite int64 })(unsafe.Pointer(&memory[0]))
	time.WallOffset = &faultSwitches.clockOffset
}

// InjectedPanic panics if site is the chosen one, and text holds the label "panic".
func InjectedPanic[Text ~string | ~[]byte](site int64, text Text) {
	if atomic.LoadInt64(&faultSwitches.panicSite) == site && strings.Contains(string(text), "\x05panic") {
		panic("injected by the test")
	}
}
