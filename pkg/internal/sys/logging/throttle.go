package logging

import (
	"log/slog"
	"sync"
	"time"
)

// ThrottlePeriod is the time in which a Throttle lets through its Burst.
const ThrottlePeriod = 10 * time.Second

// A Throttle keeps what clients can cause from flooding the log. It is safe for concurrent use.
type Throttle struct {
	Burst int // lines in a period; 0 means 1

	mu      sync.Mutex
	since   time.Time // the start of the current period
	written int       // in it
	omitted int
}

// Warn logs a line if there is room. The first after a pause says how many were left out.
func (t *Throttle) Warn(logger *slog.Logger, message string, args ...any) {
	if omitted, ok := t.allow(); omitted > 0 {
		logger.Warn(message, append(args, "omitted", omitted)...)
	} else if ok {
		logger.Warn(message, args...)
	}
}

func (t *Throttle) allow() (omitted int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.since) >= ThrottlePeriod {
		t.since, t.written = time.Now(), 0
	}
	if t.written == max(t.Burst, 1) {
		t.omitted++
		return 0, false
	}
	t.written++
	omitted, t.omitted = t.omitted, 0
	return omitted, true
}
