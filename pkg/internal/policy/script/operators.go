package script

import (
	"math"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// The globals that rewritten code calls. No script can spell their names.
const (
	opBound     = "(bound)"
	opClosure   = "(closure)"
	opCompared  = "(compared)"
	opConcat    = "(concat)"
	opReturning = "(returning)"
	opSpread    = "(spread)"
	opTable     = "(table)"
)

var operators = library{
	opBound:     loopBound,
	opClosure:   newClosure,
	opCompared:  compared,
	opConcat:    concatenate,
	opReturning: func(m *machine) int { m.returnLine = m.line(); return 0 },
	opSpread:    func(m *machine) int { return m.state.GetTop() }, // every call pays for its arguments
	opTable:     construct,
}

// The VM knows neither our tables nor our budget, so it meets both through metamethods.
var (
	tableMethods = library{
		"__index":    func(m *machine) int { return m.results(m.tableArg().get(m, m.arg(2))) },
		"__newindex": func(m *machine) int { m.tableArg().set(m, m.arg(2), m.arg(3)); return 0 },
		"__len":      func(m *machine) int { return m.results(number(len(m.tableArg().array))) },
	}
	stringMethods = library{
		"__index": func(m *machine) int { return m.results(m.strings.get(m, m.arg(2))) },
		"__add":   arithmetic(func(a, b float64) float64 { return a + b }),
		"__sub":   arithmetic(func(a, b float64) float64 { return a - b }),
		"__mul":   arithmetic(func(a, b float64) float64 { return a * b }),
		"__div":   arithmetic(func(a, b float64) float64 { return a / b }),
		"__mod":   arithmetic(func(a, b float64) float64 { return a - math.Floor(a/b)*b }),
		"__pow":   arithmetic(math.Pow),
		"__unm":   func(m *machine) int { return m.results(lua.LNumber(-m.operand(1))) },
	}
)

func arithmetic(operate func(a, b float64) float64) builtin {
	return func(m *machine) int { return m.results(lua.LNumber(operate(m.operand(1), m.operand(2)))) }
}

func (m *machine) operand(n int) float64 {
	value, ok := m.toNumber(m.arg(n))
	if !ok {
		m.failf("attempt to perform arithmetic on a %s value", m.arg(n).Type())
	}
	return value
}

func loopBound(m *machine) int {
	value, ok := m.toNumber(m.arg(1))
	if !ok {
		m.failf("the bounds and the step of 'for' must be numbers")
	}
	return m.results(lua.LNumber(value))
}

func newClosure(m *machine) int {
	upvalues := len(m.state.CheckFunction(1).Upvalues)
	m.work(upvalues * upvalueSteps)
	m.allocate((1 + upvalues) * closureBytes)
	return 1
}

func compared(m *machine) int {
	m.scan(m.arg(1))
	return 1
}

func concatenate(m *machine) int {
	var buffer [maxOperands]string
	parts, size := buffer[:m.state.GetTop()], 0
	for i := range parts {
		text, ok := m.toText(m.arg(i + 1))
		if !ok {
			m.failf("attempt to concatenate a %s value", m.arg(i+1).Type())
		}
		parts[i], size = text, size+len(text)
	}
	m.allocateString(size)
	return m.results(lua.LString(strings.Join(parts, "")))
}

// The letters of a table constructor's shape.
const (
	listedField = 'i' // one value
	keyedField  = 'k' // a key and a value
)

// construct builds a table from what rewriter.table made of its constructor.
func construct(m *machine) int {
	shape, list := m.stringArg(1), m.state.CheckTable(2)
	listed := strings.Count(shape, string(listedField))
	m.work(len(shape))
	m.allocate(tableBytes + 2*len(shape)*growingSlotBytes) // the list, at its longest

	t := m.newTable(listed + m.state.GetTop() - 2)
	keyed := make([]entry, 0, len(shape)-listed)
	next := 1
	for _, kind := range []byte(shape) {
		if kind == listedField {
			t.array = append(t.array, list.RawGetInt(next))
		} else {
			keyed = append(keyed, entry{list.RawGetInt(next), list.RawGetInt(next + 1)})
			next++
		}
		next++
	}
	for n := 3; n <= m.state.GetTop(); n++ {
		t.array = append(t.array, m.arg(n))
	}
	listed = len(t.array)
	t.trim()
	for _, field := range keyed {
		if i, ok := position(field.key); !ok || i > listed { // listed values win, as in Lua
			t.set(m, field.key, field.value)
		}
	}
	return m.results(t)
}
