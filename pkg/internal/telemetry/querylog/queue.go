package querylog

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
)

// maxQueueBytes is some 15,000 events of the usual size.
const maxQueueBytes = 4 << 20

// A queue carries events to one reader, and drops those that it has no room for.
type queue struct {
	dropped *atomic.Uint64 // of all queues of its kind
	ready   async.Signal

	mu     sync.Mutex
	events []*Event
	bytes  int
	lost   uint64
	closed bool
}

func newQueue(dropped *atomic.Uint64) *queue {
	return &queue{dropped: dropped, ready: async.NewSignal()}
}

// put asks for its own copy of the event only if there is room.
func (q *queue) put(size int, event func() *Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || q.bytes+size > maxQueueBytes {
		q.lost++
		q.dropped.Add(1)
		return
	}
	q.events, q.bytes = append(q.events, event()), q.bytes+size
	if len(q.events) == 1 {
		q.ready.Wake()
	}
}

// take waits for events. It returns io.EOF once the queue is closed and empty.
func (q *queue) take(ctx context.Context) ([]*Event, error) {
	for {
		q.mu.Lock()
		events, closed := q.events, q.closed
		q.events, q.bytes = nil, 0
		q.mu.Unlock()
		if len(events) > 0 {
			return events, nil
		} else if closed {
			return nil, io.EOF
		}
		select {
		case <-q.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.ready.Wake()
}
