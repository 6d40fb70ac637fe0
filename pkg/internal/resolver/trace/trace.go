// Package trace records the steps of one resolution, for an operator who wants
// to know why a name fails. The recorder is nil for the queries of clients.
package trace

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// Kind says which part took a step.
type Kind string

// The kinds of step.
const (
	Route  Kind = "route"
	Cache  Kind = "cache"
	Ask    Kind = "ask"
	Server Kind = "server" // what a server's reply meant
	DNSSEC Kind = "dnssec"
)

// A Step is one line of a trace.
type Step struct {
	Kind  Kind
	Depth int // how many look-ups are waiting for the one that took the step
	Text  string
	Took  time.Duration // only for Ask
}

// A Trace collects steps. It is safe for concurrent use.
type Trace struct {
	log   *stepLog
	depth int
}

type stepLog struct {
	mu    sync.Mutex
	steps []Step
}

type contextKey struct{}

// Start returns a context in which steps are recorded.
func Start(ctx context.Context) (context.Context, *Trace) {
	t := &Trace{log: &stepLog{}}
	return context.WithValue(ctx, contextKey{}, t), t
}

// From returns the context's Trace, or nil. Callers check for nil first, so
// that a query without a trace pays nothing to format one.
func From(ctx context.Context) *Trace {
	t, _ := ctx.Value(contextKey{}).(*Trace)
	return t
}

// Nested returns the Trace for a look-up that another one waits for. That of nil is nil.
func (t *Trace) Nested() *Trace {
	if t == nil {
		return nil
	}
	return &Trace{t.log, t.depth + 1}
}

// Notef records a step.
func (t *Trace) Notef(kind Kind, format string, args ...any) { t.Timedf(kind, 0, format, args...) }

// Timedf records a step with the time that it took. A chain is routed anew after
// each wait, so what routes and cache say a second time is left out.
func (t *Trace) Timedf(kind Kind, took time.Duration, format string, args ...any) {
	step := Step{kind, t.depth, fmt.Sprintf(format, args...), took}
	t.log.mu.Lock()
	defer t.log.mu.Unlock()
	if kind != Route && kind != Cache || !slices.Contains(t.log.steps, step) {
		t.log.steps = append(t.log.steps, step)
	}
}

// Steps returns the steps so far.
func (t *Trace) Steps() []Step {
	t.log.mu.Lock()
	defer t.log.mu.Unlock()
	return slices.Clone(t.log.steps)
}
