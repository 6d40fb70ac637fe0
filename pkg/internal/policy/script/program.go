package script

import (
	"context"
	"runtime"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const defaultTimeout = 50 * time.Millisecond

// A runSlots bounds the runs that are under way. Those that wait take turns.
type runSlots chan struct{}

// Every run starts in the quick pool, with a small part of its budget. The few that need
// more start over in the slow pool, which they may as they have no side effects.
// So a flood of runs that go to the limit queues up apart from all others, takes
// about half of the processors, and leaves a slot for another script.
var (
	slowRunsPerScript = max(1, runtime.GOMAXPROCS(0)/2)
	slowPool          = make(runSlots, slowRunsPerScript+1)
	quickPool         = make(runSlots, 2*runtime.GOMAXPROCS(0))
)

var quickLimits = limits{steps: 10_000, bytes: 256 << 10, cpu: 2 * time.Millisecond}

// Run asks the script a question. If it returns nil, answered is false. The sets
// are in the order of an answer section: see wire.AnswerStep.Alias. The timeout (50 ms
// if 0) counts work, not waiting. An error is a *wire.Error with script and line.
func (p *Program) Run(ctx context.Context, q wire.Question, timeout time.Duration) (sets []wire.RRset, answered bool, err error) {
	if timeout <= 0 {
		timeout = defaultTimeout
	}
	return p.runWithin(ctx, q, limitsFor(timeout))
}

func (p *Program) runWithin(ctx context.Context, q wire.Question, full limits) ([]wire.RRset, bool, error) {
	quick := limits{min(full.steps, quickLimits.steps), min(full.bytes, quickLimits.bytes), min(full.cpu, quickLimits.cpu)}
	result := p.attempt(ctx, q, quick, quickPool)
	if result.failure != nil && result.failure.overrun {
		result = p.attempt(ctx, q, full, p.slow, slowPool)
	}
	if result.failure != nil {
		return nil, false, &wire.Error{Code: wire.EDEOther, Text: result.failure.describe(p.name)}
	}
	return result.sets, result.answered, nil
}

type runResult struct {
	sets     []wire.RRset
	answered bool
	failure  *scriptError
}

// attempt runs the script once it has a slot in each of the pools.
func (p *Program) attempt(ctx context.Context, q wire.Question, within limits, pools ...runSlots) runResult {
	for _, pool := range pools {
		select {
		case pool <- struct{}{}:
			defer func() { <-pool }()
		case <-ctx.Done():
			return runResult{failure: &scriptError{text: "not run: " + ctx.Err().Error()}}
		}
	}
	m := &machine{Context: ctx, limits: within, used: usage{nextCheck: min(checkSteps, within.steps)}}
	defer m.release()

	var result runResult
	main := func(state *lua.LState) int {
		state.Push(&lua.LFunction{Proto: p.proto, Env: m.newGlobals(q)})
		state.Call(0, 1)
		if returned := state.Get(-1); lua.LVAsBool(returned) {
			result = runResult{sets: m.answer(q, returned), answered: true}
		}
		return 0
	}
	if _, raised := m.protect(&lua.LFunction{IsG: true, GFunction: main}, nil); raised != nil {
		failed := m.errorOf(raised)
		if failed.line == 0 {
			failed.line = m.returnLine
		}
		return runResult{failure: failed}
	}
	return result
}
