package script

import (
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

var baseLibrary = library{
	"error":    raiseError,
	"ipairs":   func(m *machine) int { return m.results(nextInList, m.tableArg(), number(0)) },
	"pairs":    func(m *machine) int { return m.results(nextInTable, m.tableArg(), lua.LNil) },
	"select":   selectArgs,
	"tonumber": toNumber,
	"tostring": func(m *machine) int { return m.results(lua.LString(m.display(m.anyArg(1)))) },
	"type":     func(m *machine) int { return m.results(lua.LString(m.anyArg(1).Type().String())) },
	"unpack":   unpack,
}

var (
	nextInList = builtin(func(m *machine) int {
		key := number(m.intArg(2) + 1)
		if value := m.tableArg().get(m, key); value != lua.LNil {
			return m.results(key, value)
		}
		return 0
	}).function("ipairs")

	nextInTable = builtin(func(m *machine) int {
		next := m.tableArg().next(m, m.arg(2))
		if next.key == lua.LNil {
			return m.results(lua.LNil)
		}
		return m.results(next.key, next.value)
	}).function("pairs")
)

func (m *machine) display(value lua.LValue) string {
	if text, ok := m.toText(value); ok {
		return text
	}
	m.work(convertSteps)
	return value.String()
}

func raiseError(m *machine) int {
	value, level := m.arg(1), m.intArgOr(2, 1)
	if text, ok := m.toText(value); ok && level > 0 {
		m.allocateString(len(text))
		value = withPosition(m.lineAbove(level-1), text)
	}
	m.raise(value)
	return 0
}

func protectedCall(m *machine) int {
	function := m.anyArg(1)
	m.work(convertSteps)
	args := make([]lua.LValue, m.state.GetTop()-1)
	for i := range args {
		args[i] = m.arg(i + 2)
	}
	inner, raised := m.protect(function, args)
	if m.fatal != nil {
		m.stop(m.fatal)
	}
	if raised == nil {
		return m.results(lua.LTrue) + m.resultRange(1, inner.GetTop(), inner.Get)
	}
	// The VM may have quoted a key of any length, and copied the message twice.
	message, _ := raised.(lua.LString)
	m.allocate(errorBytes + 4*len(message))
	m.work(errorSteps)
	return m.results(lua.LFalse, raised)
}

func selectArgs(m *machine) int {
	count := m.state.GetTop() - 1
	if m.arg(1) == lua.LString("#") {
		return m.results(number(count))
	}
	first := m.intArg(1)
	if first < 0 {
		first += count + 1
	}
	if first < 1 {
		m.badArg(1, "index out of range")
	}
	return max(0, count-first+1)
}

func toNumber(m *machine) int {
	base := m.intArgOr(2, 10)
	if base == 10 {
		if value, ok := m.toNumber(m.anyArg(1)); ok {
			return m.results(lua.LNumber(value))
		}
		return m.results(lua.LNil)
	}
	text := m.stringArg(1)
	if base < 2 || base > 36 {
		m.badArg(2, "base out of range")
	}
	m.work(convertSteps + len(text))
	text = strings.ToLower(strings.Trim(text, spaces))
	if base == 16 {
		text = strings.TrimPrefix(text, "0x")
	}
	value, err := strconv.ParseUint(text, base, 64)
	if err != nil {
		return m.results(lua.LNil)
	}
	return m.results(lua.LNumber(value))
}

func unpack(m *machine) int {
	t := m.tableArg()
	return m.resultRange(m.intArgOr(2, 1), m.intArgOr(3, len(t.array)), func(i int) lua.LValue { return t.get(m, number(i)) })
}
