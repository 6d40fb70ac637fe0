package querylog

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// An output encodes events and writes them. It may block.
type output interface {
	write(events []*Event) error
	close() error
}

// A sink feeds an output from a queue, on a goroutine of its own.
type sink struct {
	*queue
	file    *os.File // nil for standard error and sockets
	panics  *logging.PanicCounter
	failing atomic.Bool
	done    chan struct{}
}

func (h *Hub) startSink(out output, file *os.File, dropped *atomic.Uint64, log *slog.Logger) *sink {
	s := &sink{queue: newQueue(dropped), file: file, panics: h.Panics, done: make(chan struct{})}
	go s.run(out, log)
	return s
}

func (s *sink) run(out output, log *slog.Logger) {
	const eventsPerWrite = 256
	defer close(s.done)
	s.report(out.write(nil), log) // connects
	for {
		events, err := s.take(context.Background())
		if err != nil {
			break
		}
		for part := range slices.Chunk(events, eventsPerWrite) {
			err := s.write(out, part)
			if err != nil {
				s.dropped.Add(uint64(len(part)))
			}
			s.report(err, log)
		}
	}
	if err := out.close(); err != nil && !s.failing.Load() {
		log.Warn("the last entries may be lost", "cause", err)
	}
}

func (s *sink) write(out output, events []*Event) (err error) {
	defer s.panics.Catch(&err)
	return out.write(events)
}

// report logs the start and the end of a run of failures.
func (s *sink) report(err error, log *slog.Logger) {
	switch wasFailing := s.failing.Swap(err != nil); {
	case err != nil && !wasFailing:
		log.Warn("can't write; entries are dropped until that changes", "cause", err)
	case err == nil && wasFailing:
		log.Info("writing again")
	}
}

// stop lets the sink write what it holds, but does not wait long for a stuck reader.
func (s *sink) stop() {
	if s == nil {
		return
	}
	const timeout = 2 * time.Second
	s.close()
	select {
	case <-s.done:
	case <-time.After(timeout):
		if s.file != nil {
			_ = s.file.SetWriteDeadline(time.Now()) // frees a write to a pipe; other files have no deadlines
		}
	}
}

// openFile does not wait for the reader of a named pipe. What clients ask is
// private, so others may not read it.
func openFile(path string) (*os.File, error) {
	return safefile.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NONBLOCK, 0o640)
}

// logWriter is the output of the query log.
type logWriter struct {
	to      io.Writer
	file    *os.File // to be closed; may be nil
	asJSON  bool
	buf     bytes.Buffer
	midLine bool // the last write ended within a line
}

func (l *logWriter) write(events []*Event) error {
	if len(events) == 0 {
		return nil
	}
	if l.buf.Reset(); l.midLine {
		l.buf.WriteByte('\n')
	}
	encoder := json.NewEncoder(&l.buf)
	for _, event := range events {
		entry := event.entry()
		if !l.asJSON {
			l.buf.Write(append(AppendLine(l.buf.AvailableBuffer(), &entry), '\n'))
		} else if err := encoder.Encode(&entry); err != nil {
			return fmt.Errorf("encode an entry: %w", err)
		}
	}
	n, err := l.to.Write(l.buf.Bytes())
	if n > 0 {
		l.midLine = l.buf.Bytes()[n-1] != '\n'
	}
	return err
}

func (l *logWriter) close() error {
	if l.file == nil {
		return nil
	}
	return l.file.Close()
}
