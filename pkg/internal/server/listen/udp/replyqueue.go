package udp

import (
	"runtime"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
)

// A replyQueue sends the replies that come from resolutions. Those that become
// ready together share a system call, and none waits for a timer.
type replyQueue struct {
	socket *Socket
	filled async.Signal
	sendOn func(fd uintptr) // made once, so that a flush allocates nothing

	mu      sync.Mutex
	replies *replyBatch
}

func newReplyQueue(socket *Socket) *replyQueue {
	q := &replyQueue{socket: socket, filled: async.NewSignal(), replies: newReplyBatch(socket.layout)}
	q.sendOn = func(fd uintptr) { socket.send(fd, q.replies) }
	return q
}

func (q *replyQueue) responder(to peer) func(reply []byte) {
	return func(reply []byte) { q.add(to, reply) }
}

func (q *replyQueue) add(to peer, reply []byte) {
	if len(reply) == 0 {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	switch q.replies.add(&to, reply); q.replies.count {
	case 1:
		q.filled.Wake()
	case BatchSize:
		q.flush()
	}
}

// run sends what is added, until closed is.
func (q *replyQueue) run(closed <-chan struct{}) {
	for {
		select {
		case <-closed:
			return
		case <-q.filled:
		}
		// A woken goroutine jumps the run queue. Going to its back lets resolutions
		// that are ready to finish add their replies; if there are none, it costs nothing.
		runtime.Gosched()
		q.mu.Lock()
		q.flush()
		q.mu.Unlock()
	}
}

func (q *replyQueue) flush() {
	if q.socket.Raw.Control(q.sendOn) != nil {
		q.replies.reset() // the socket is closed
	}
}
