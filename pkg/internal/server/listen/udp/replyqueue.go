package udp

import (
	"runtime"
	"sync"
)

// A replyQueue sends the replies that come from resolutions. Those that become
// ready together share a system call, and none waits for a timer.
type replyQueue struct {
	socket *udpSocket
	filled chan struct{}
	sendOn func(fd uintptr) // made once, so that a flush allocates nothing

	mu      sync.Mutex
	replies *replyBatch
}

func newReplyQueue(socket *udpSocket) *replyQueue {
	o := &replyQueue{socket: socket, filled: make(chan struct{}, 1), replies: newReplyBatch(socket.layout)}
	o.sendOn = func(fd uintptr) { socket.send(fd, o.replies) }
	return o
}

func (o *replyQueue) responder(to peer) func(reply []byte) {
	return func(reply []byte) { o.add(to, reply) }
}

func (o *replyQueue) add(to peer, reply []byte) {
	if len(reply) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	switch o.replies.add(&to, reply); o.replies.count {
	case 1:
		signal(o.filled)
	case batchSize:
		o.flush()
	}
}

// run sends what is posted, until closed is.
func (o *replyQueue) run(closed <-chan struct{}) {
	for {
		select {
		case <-closed:
			return
		case <-o.filled:
		}
		// A woken goroutine jumps the run queue. Going to its back lets resolutions
		// that are ready to finish add their replies; if there are none, it costs nothing.
		runtime.Gosched()
		o.mu.Lock()
		o.flush()
		o.mu.Unlock()
	}
}

func (o *replyQueue) flush() {
	if o.socket.Raw.Control(o.sendOn) != nil {
		o.replies.reset() // the socket is closed
	}
}

// signal wakes the receiver of a channel of capacity 1, now or when it next waits.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
