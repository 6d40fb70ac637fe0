// This file joins package wire in the rigged build; see testenv/rigged.go.

package wire

import (
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

var levers = new(struct{ clockOffset, panicSite int64 })

func init() {
	path := os.Getenv("SHORTSTOP_LEVERS")
	if path == "" {
		return // a command, and not the daemon
	}
	file, err := os.Open(path)
	if err != nil {
		panic(err)
	}
	defer file.Close()
	memory, err := syscall.Mmap(int(file.Fd()), 0, int(unsafe.Sizeof(*levers)), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		panic(err)
	}
	levers = (*struct{ clockOffset, panicSite int64 })(unsafe.Pointer(&memory[0]))
	time.WallOffset = &levers.clockOffset
}

// PlantedPanic panics if site is the chosen one, and text holds the label "panic".
func PlantedPanic[Text ~string | ~[]byte](site int64, text Text) {
	if atomic.LoadInt64(&levers.panicSite) == site && strings.Contains(string(text), "\x05panic") {
		panic("planted by the test")
	}
}
