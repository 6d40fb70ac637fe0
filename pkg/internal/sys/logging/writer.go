// Package logging keeps the log from harming the daemon, whether its reader is
// stuck, clients cause a flood of lines, or a query meets a bug.
package logging

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// A Writer never waits for its reader: it queues each line, or drops and counts it.
type Writer struct {
	limit   int64
	lines   chan []byte
	queued  atomic.Int64 // bytes
	dropped atomic.Uint64
	done    chan struct{}

	mu     sync.Mutex
	closed bool
}

// typicalLine turns the limit in bytes into one in lines.
const typicalLine = 128

// NewWriter returns a Writer that holds up to limit bytes for to. Each time that to
// has caught up after a loss, onLoss is told of it; it may write to to.
func NewWriter(to io.Writer, limit int, onLoss func(lines uint64)) *Writer {
	w := &Writer{limit: int64(limit), lines: make(chan []byte, limit/typicalLine+1), done: make(chan struct{})}
	reportLoss := func() {
		if lost := w.dropped.Swap(0); lost > 0 {
			onLoss(lost)
		}
	}
	go func() {
		defer close(w.done)
		defer reportLoss()
		for line := range w.lines {
			_, _ = to.Write(line) // there is nowhere to tell of a log that fails
			if w.queued.Add(-int64(len(line))) == 0 {
				reportLoss()
			}
		}
	}()
	return w
}

// Write takes one whole line, and never fails.
func (w *Writer) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed || len(w.lines) == cap(w.lines) || w.queued.Load() >= w.limit {
		w.dropped.Add(1)
	} else {
		w.queued.Add(int64(len(line)))
		w.lines <- bytes.Clone(line)
	}
	return len(line), nil
}

// Close waits until all is written, but no longer than timeout. Call it once.
func (w *Writer) Close(timeout time.Duration) {
	w.mu.Lock()
	w.closed = true
	close(w.lines)
	w.mu.Unlock()
	select {
	case <-w.done:
	case <-time.After(timeout):
	}
}
