package script

import (
	"log/slog"
	"sync"
	"time"
)

const (
	logBurst  = 10
	logPeriod = 10 * time.Second
)

// A throttle keeps a flood of failing queries from flooding the log. The first
// line after a pause says how many were left out.
type throttle struct {
	mu      sync.Mutex
	since   time.Time // the start of the current period
	written int       // in it
	omitted int
}

func (t *throttle) warn(logger *slog.Logger, message string, args ...any) {
	omitted, ok := t.admit()
	if !ok {
		return
	}
	if omitted > 0 {
		args = append(args, "omitted", omitted)
	}
	logger.Warn(message, args...)
}

func (t *throttle) admit() (omitted int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.since) >= logPeriod {
		t.since, t.written = time.Now(), 0
	}
	if t.written == logBurst {
		t.omitted++
		return 0, false
	}
	t.written++
	omitted, t.omitted = t.omitted, 0
	return omitted, true
}
