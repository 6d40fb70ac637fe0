package main

import (
	"slices"
	"sync"
	"time"
)

// An outcome is what the writer of a version knows of it.
type outcome int

const (
	unknown outcome = iota // under way, or cut short: it may be in force or not
	acknowledged
	refused // and so never in force
)

type version struct {
	value        string
	outcome      outcome
	begun, ended time.Time
}

// A history is all values that one changing name was given, by one writer.
type history struct {
	mu       sync.Mutex
	versions []version
}

// record notes a write before it begins, and its outcome once it has ended.
func (h *history) record(value string, write func() outcome) {
	h.mu.Lock()
	h.versions = append(h.versions, version{value: value, begun: time.Now()})
	h.mu.Unlock()
	result := write()
	h.mu.Lock()
	defer h.mu.Unlock()
	last := &h.versions[len(h.versions)-1]
	last.outcome, last.ended = result, time.Now()
}

// possible returns the values that may have been in force at any time in a span, the newest first.
func (h *history) possible(from, to time.Time) (values []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, v := range slices.Backward(h.versions) {
		if v.outcome != refused && !v.begun.After(to) {
			values = append(values, v.value)
		}
		if v.outcome == acknowledged && v.ended.Before(from) {
			break
		}
	}
	return values
}
