package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

const (
	// batchInterval is the least time between two lines of the live log.
	batchInterval = 100 * time.Millisecond
	// heartbeat is the longest, so that proxies keep the stream and a dead reader is noticed.
	heartbeat = 15 * time.Second
)

// number reads a parameter that is a whole number.
func number(r *http.Request, key string, unset int) (int, error) {
	text := r.URL.Query().Get(key)
	if text == "" {
		return unset, nil
	}
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("%s: %q is not a whole number from 0 to 2147483647", key, text)
	}
	return int(n), nil
}

// convert never returns nil, so that an empty list is [] in JSON.
func convert[From, To any](items []From, one func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = one(item)
	}
	return converted
}

func (s *service) stats(r *http.Request) (any, error) {
	limit, err := number(r, "limit", 10)
	if err != nil {
		return nil, err
	}
	return s.engine.Telemetry().Report(limit), nil
}

func (s *service) series(r *http.Request) (any, error) {
	seconds, err := number(r, "seconds", 600)
	if err != nil {
		return nil, err
	}
	return s.engine.Telemetry().Series(time.Duration(seconds) * time.Second), nil
}

func (s *service) limitedClients(*http.Request) (any, error) {
	return list(s.daemon.Status().LimitedClients), nil
}

func (s *service) followLog(r *http.Request) (any, error) {
	limit, err := number(r, "limit", 0)
	if err != nil {
		return nil, err
	}
	log, err := s.engine.Telemetry().Log.Subscribe()
	if err != nil {
		return nil, &control.Error{Status: http.StatusServiceUnavailable, Message: err.Error()}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer log.Close()
		defer context.AfterFunc(s.serving, log.Close)()
		w.Header().Set("Content-Type", "application/x-ndjson")
		if r.Method != http.MethodHead {
			streamLog(r.Context(), w, log, limit)
		}
	}), nil
}

// streamLog keeps the newest limit entries of each batch, or all for 0.
func streamLog(ctx context.Context, w http.ResponseWriter, log *querylog.Subscription, limit int) {
	var lost uint64
	out, batch := http.NewResponseController(w), control.LogBatch{Entries: []control.LogEntry{}}
	for {
		_ = out.SetWriteDeadline(time.Now().Add(transferTimeout)) // a pager may hold up its reader for long
		if json.NewEncoder(w).Encode(batch) != nil || out.Flush() != nil {
			return
		}
		if limit > 0 {
			time.Sleep(batchInterval)
		}
		wait, cancel := context.WithTimeout(ctx, heartbeat)
		entries, err := log.Next(wait)
		cancel()
		if err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return
		}
		batch.Skipped = log.Dropped() - lost
		lost += batch.Skipped
		if excess := len(entries) - limit; limit > 0 && excess > 0 {
			entries, batch.Skipped = entries[excess:], batch.Skipped+uint64(excess)
		}
		batch.Entries = entries
	}
}
