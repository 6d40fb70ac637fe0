package udp

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// CheckProgress fails if a UDP socket had queries waiting at the previous call,
// and none has been read since.
func (s *Server) CheckProgress() (err error) {
	for _, socket := range s.udp {
		var mark uint64 // 0 while none waits
		if read := socket.Queries.Load(); socket.hasQueries() {
			mark = read + 1
		}
		if socket.progressMark.Swap(mark) == mark && mark != 0 {
			err = fmt.Errorf("queries wait at %s, and none is read", socket.conn.LocalAddr())
		}
	}
	return err
}

func (s *udpSocket) hasQueries() (waiting bool) {
	_ = s.Raw.Control(func(fd uintptr) { // a closed socket has none
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		waiting = ready > 0
	})
	return waiting
}
