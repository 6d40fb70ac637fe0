package udp

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// CheckProgress fails if queries were waiting at the previous call, and none has been read since.
func (s *Socket) CheckProgress() error {
	var mark uint64 // 0 while none waits
	if read := s.Queries.Load(); s.hasQueries() {
		mark = read + 1
	}
	if s.progressMark.Swap(mark) == mark && mark != 0 {
		return fmt.Errorf("queries wait at %s, and none is read", s.conn.LocalAddr())
	}
	return nil
}

func (s *Socket) hasQueries() (waiting bool) {
	_ = s.Raw.Control(func(fd uintptr) { // a closed socket has none
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		waiting = ready > 0
	})
	return waiting
}
