package script

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"

	lua "github.com/yuin/gopher-lua"
)

// A machine is one run of a script. It is the context of its VM states, which
// is how the VM charges it and how built-in functions find it.
type machine struct {
	context.Context // the caller's

	limits limits
	used   usage

	// Each level of pcall has a state to itself. An error detaches all the
	// upvalues of its state, so in a shared one the survivors would lose theirs.
	states []*lua.LState
	depth  int         // how many of states are in use
	state  *lua.LState // the innermost of them

	strings    *table // this run's string library, where strings find their methods
	callee     string // the built-in function last entered
	errorLine  int
	returnLine int
	fatal      *scriptError // why the run must end, whatever pcall would like
	broken     bool         // the VM panicked, so the states can't be trusted again
}

// idleStates holds states between runs. They hold nothing that a script can change.
var idleStates sync.Pool

func newState() *lua.LState {
	if state, ok := idleStates.Get().(*lua.LState); ok {
		return state
	}
	state := lua.NewState(lua.Options{SkipOpenLibs: true, CallStackSize: maxCallDepth, RegistrySize: maxStackSlots})
	state.SetMetatable(lua.LString(""), stringMethods.native())
	state.SetMetatable(&table{}, tableMethods.native())
	return state
}

func (m *machine) release() {
	if m.used.timing {
		runtime.UnlockOSThread() // which check has locked
	}
	if m.broken {
		return
	}
	for _, state := range m.states {
		state.SetTop(0)
		state.RemoveContext()
		idleStates.Put(state)
	}
}

// protect calls a function. It returns the state whose stack holds the results,
// good until the next call, or the error that the function raised.
func (m *machine) protect(function lua.LValue, args []lua.LValue) (results *lua.LState, raised lua.LValue) {
	if m.depth > maxPcallDepth {
		m.stop(&scriptError{text: fmt.Sprintf("stack overflow (pcall nested more than %d deep)", maxPcallDepth)})
	}
	if m.depth == len(m.states) {
		m.states = append(m.states, newState())
		m.states[m.depth].SetContext(m)
	}
	outer, inner := m.state, m.states[m.depth]
	m.state = inner
	m.depth++
	defer func() { m.state = outer; m.depth-- }()

	inner.SetTop(0)
	inner.Push(&lua.LFunction{IsG: true, GFunction: m.recovering})
	inner.Push(function)
	for _, arg := range args {
		inner.Push(arg)
	}
	if err := inner.PCall(1+len(args), lua.MultRet, nil); err != nil {
		return nil, err.(*lua.ApiError).Object //nolint:errorlint // recovering raises nothing else
	}
	return inner, nil
}

// recovering calls its first argument with the others, and sees each error while
// the frames that raised it still stand.
func (m *machine) recovering(state *lua.LState) int {
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		m.errorLine = m.line()
		raised, ok := cause.(*lua.ApiError)
		if !ok {
			raised = &lua.ApiError{Object: lua.LNil}
			m.broken, m.fatal = true, &scriptError{text: fmt.Sprint("the interpreter failed: ", cause)}
		}
		if isOverflow(state, raised.Object) {
			m.broken, m.fatal = true, &scriptError{text: "stack overflow (calls nest too deep or pass too many values)"}
		}
		if m.fatal != nil && m.fatal.line == 0 {
			m.fatal.line = m.errorLine
		}
		raised.StackTrace = "none" // or PCall writes one, with a line for every tail call ever made
		panic(raised)
	}()
	state.Call(state.GetTop()-1, lua.MultRet)
	return state.GetTop()
}

func isOverflow(state *lua.LState, raised lua.LValue) bool {
	// When a tail call finds no room, the VM panics over the line of a function that has not begun.
	if frame, ok := state.GetStack(0); ok {
		if _, err := state.GetInfo("l", frame, nil); err == nil && frame.CurrentLine == 0 && raised == lua.LNil {
			return true
		}
	}
	text, _ := raised.(lua.LString)
	return strings.HasSuffix(string(text), " stack overflow") || strings.HasSuffix(string(text), " registry overflow")
}

// line returns the line that the script is at, or 0.
func (m *machine) line() int { return m.lineAbove(0) }

// lineAbove skips some Lua functions on its way up the stack of calls.
func (m *machine) lineAbove(skip int) int {
	for depth := m.depth - 1; depth >= 0; depth-- {
		state := m.states[depth]
		for level := range maxCallDepth {
			frame, ok := state.GetStack(level)
			if !ok {
				break
			}
			m.used.steps += 1 + level/bytesPerStep // not work, which may raise
			if _, err := state.GetInfo("l", frame, nil); err == nil && frame.CurrentLine > 0 {
				if skip--; skip < 0 {
					return frame.CurrentLine
				}
			}
		}
	}
	return 0
}

// stop ends the run.
func (m *machine) stop(cause *scriptError) {
	m.fatal = cause
	m.raise(lua.LNil)
}

// raise throws a Lua error. It does not return.
func (m *machine) raise(value lua.LValue) { m.state.Error(value, 0) }

// failf throws an error message that starts with the current line.
func (m *machine) failf(format string, args ...any) {
	m.raise(withPosition(m.line(), fmt.Sprintf(format, args...)))
}

func withPosition(line int, text string) lua.LValue {
	if line == 0 {
		return lua.LString(text)
	}
	return lua.LString(chunkName + ":" + strconv.Itoa(line) + ": " + text)
}

// errorOf explains an error that no pcall caught.
func (m *machine) errorOf(raised lua.LValue) *scriptError {
	if m.fatal != nil {
		return m.fatal
	}
	switch value := raised.(type) {
	case lua.LNumber:
		return &scriptError{line: m.errorLine, text: formatNumber(float64(value))}
	case lua.LString:
		rest, ours := strings.CutPrefix(string(value), chunkName+":")
		digits, text, _ := strings.Cut(rest, ": ")
		if line, err := strconv.Atoi(digits); ours && err == nil {
			return &scriptError{line: line, text: text}
		}
		return &scriptError{line: m.errorLine, text: string(value)}
	}
	return &scriptError{line: m.errorLine, text: fmt.Sprintf("error with a %s value", raised.Type())}
}
