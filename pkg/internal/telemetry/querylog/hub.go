// Package querylog hands each reply to the query log, to dnstap and to those who
// follow the log live.
//
// Each has a bounded queue, so a slow one never delays an answer or another
// reader: what does not fit is dropped and counted. All methods are safe for
// concurrent use.
package querylog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

// Settings says where replies are written.
type Settings struct {
	Enabled bool
	Path    string // empty for standard error
	JSON    bool
	Dnstap  string // empty, a file, "unix:path" or "tcp://host:port"
}

// Dropped counts the events that found no room, or could not be written.
type Dropped struct {
	Log    uint64 `json:"log"`
	Dnstap uint64 `json:"dnstap"`
	Tail   uint64 `json:"tail"`
}

// A Hub passes events on.
type Hub struct {
	// Panics takes those of the outputs, which read what clients sent. Set it before Configure.
	Panics *logging.PanicCounter

	log      *slog.Logger
	stderr   io.Writer
	onChange func()
	queues   atomic.Pointer[[]*queue] // nil while there are none

	droppedLines, droppedTap, droppedTail atomic.Uint64

	mu          sync.Mutex
	settings    Settings
	lines, tap  *sink
	subscribers map[*queue]struct{}
	closed      bool
}

// NewHub returns a Hub with no readers. It calls onChange whenever Active may have changed.
func NewHub(log *slog.Logger, onChange func()) *Hub {
	return &Hub{log: log, stderr: os.Stderr, onChange: onChange, subscribers: map[*queue]struct{}{}}
}

// Active reports whether anybody wants events.
func (h *Hub) Active() bool { return h.queues.Load() != nil }

// Publish passes on a copy of e. It never waits for a reader.
func (h *Hub) Publish(e *Event) {
	queues := h.queues.Load()
	if queues == nil {
		return
	}
	var own *Event
	detach := func() *Event {
		if own == nil {
			own = new(*e)
			own.Query, own.Reply, own.sent = bytes.Clone(e.Query), bytes.Clone(e.Reply), time.Now()
		}
		return own
	}
	const overhead = 208
	for _, q := range *queues {
		q.put(overhead+len(e.Query)+len(e.Reply), detach)
	}
}

// Dropped reads the counters.
func (h *Hub) Dropped() Dropped {
	return Dropped{h.droppedLines.Load(), h.droppedTap.Load(), h.droppedTail.Load()}
}

// change runs edit under the lock, and puts its readers in force.
func (h *Hub) change(edit func() error) error {
	defer h.onChange()
	h.mu.Lock()
	defer h.mu.Unlock()
	err := edit()
	queues := slices.Collect(maps.Keys(h.subscribers))
	for _, s := range []*sink{h.lines, h.tap} {
		if s != nil {
			queues = append(queues, s.queue)
		}
	}
	if len(queues) == 0 {
		h.queues.Store(nil)
	} else {
		h.queues.Store(&queues)
	}
	return err
}

// Start is the first Configure of a daemon, which must answer whether or not it
// can log. It only warns of a file that can't be opened.
func (h *Hub) Start(first Settings) {
	h.mu.Lock()
	h.settings = first
	h.mu.Unlock()
	_ = h.Configure(first) // only settings that have changed can fail
}

// Configure puts settings in force, and opens anew a file that has been moved
// away or could not be opened before. After an error, nothing has changed.
func (h *Hub) Configure(next Settings) error {
	var retired []*sink
	err := h.change(func() error {
		lines, err := h.linesFor(next)
		if err != nil {
			return fmt.Errorf("query_log.path: %w", err)
		}
		tap, err := h.tapFor(next.Dnstap)
		if err != nil {
			if lines != h.lines {
				retired = append(retired, lines)
			}
			return fmt.Errorf("query_log.dnstap: %w", err)
		}
		retired = slices.DeleteFunc([]*sink{h.lines, h.tap}, func(s *sink) bool { return s == lines || s == tap })
		h.settings, h.lines, h.tap = next, lines, tap
		return nil
	})
	for _, s := range retired {
		s.stop()
	}
	return err
}

func (h *Hub) linesFor(next Settings) (*sink, error) {
	if !next.Enabled {
		return nil, nil
	}
	same := h.settings.Enabled && next.Path == h.settings.Path && next.JSON == h.settings.JSON
	return h.reopen(h.lines, same, next.Path, func() (*sink, error) {
		out := &logWriter{to: h.stderr, asJSON: next.JSON}
		if next.Path != "" {
			file, err := openFile(next.Path)
			if err != nil {
				return nil, err
			}
			out.to, out.file = file, file
		}
		return h.startSink(out, out.file, &h.droppedLines, h.log.With("output", "query_log")), nil
	})
}

func (h *Hub) tapFor(target string) (*sink, error) {
	if target == "" {
		return nil, nil
	}
	return h.reopen(h.tap, target == h.settings.Dnstap, target, func() (*sink, error) {
		out, file, err := openTap(target)
		if err != nil {
			return nil, err
		}
		return h.startSink(out, file, &h.droppedTap, h.log.With("output", "dnstap")), nil
	})
}

// reopen returns the old sink if its settings are the same and it needs no
// reopening, or can't be reopened, as after privileges were dropped.
func (h *Hub) reopen(old *sink, same bool, path string, open func() (*sink, error)) (*sink, error) {
	if same && old != nil && (old.file == nil || isAt(old.file, path) && !old.failing.Load()) {
		return old, nil
	}
	next, err := open()
	if err != nil && same && old == nil {
		h.log.Warn("can't open a file of query_log, so nothing is written to it; make its folder or room for it, and reload", "cause", err)
		return nil, nil
	} else if err != nil && same {
		h.log.Warn("can't reopen a log, so the old file stays in use", "cause", err)
		return old, nil
	}
	return next, err
}

func isAt(file *os.File, path string) bool {
	held, errHeld := file.Stat()
	named, errNamed := os.Stat(path)
	return errHeld == nil && errNamed == nil && os.SameFile(held, named)
}

// Close ends all subscriptions, and writes what is queued.
func (h *Hub) Close() {
	_ = h.change(func() error { // can't fail
		for q := range h.subscribers {
			q.close()
		}
		clear(h.subscribers)
		h.closed = true
		return nil
	})
	_ = h.Configure(Settings{}) // opens nothing, so it can't fail
}

// maxSubscribers bounds those who follow the log at once.
const maxSubscribers = 16

// errBusy is the failure of a subscription past maxSubscribers.
var errBusy = fmt.Errorf("%d readers follow the query log already; close one of them", maxSubscribers)

// A Subscription follows the log from the moment it is made. It must be closed.
type Subscription struct {
	hub   *Hub
	queue *queue
}

// Subscribe adds a reader.
func (h *Hub) Subscribe() (*Subscription, error) {
	q := newQueue(&h.droppedTail)
	err := h.change(func() error {
		if h.closed {
			return errors.New("the resolver is shutting down")
		} else if len(h.subscribers) == maxSubscribers {
			return errBusy
		}
		h.subscribers[q] = struct{}{}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &Subscription{h, q}, nil
}

// Next waits for one entry or more. It returns io.EOF after either side's Close.
func (s *Subscription) Next(ctx context.Context) ([]control.LogEntry, error) {
	events, err := s.queue.take(ctx)
	entries := make([]control.LogEntry, len(events))
	for i, event := range events {
		entries[i] = event.entry()
	}
	return entries, err
}

// Dropped counts the entries that this reader was too slow for.
func (s *Subscription) Dropped() uint64 {
	s.queue.mu.Lock()
	defer s.queue.mu.Unlock()
	return s.queue.lost
}

// Close ends the subscription.
func (s *Subscription) Close() {
	_ = s.hub.change(func() error { // can't fail
		delete(s.hub.subscribers, s.queue)
		return nil
	})
	s.queue.close()
}
