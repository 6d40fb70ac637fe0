package script

import (
	"slices"
	"sort"

	lua "github.com/yuin/gopher-lua"
)

var tableLibrary = library{
	"concat": joinList,
	"insert": insertInList,
	"remove": removeFromList,
	"sort":   sortList,
}

func joinList(m *machine) int {
	t, separator := m.tableArg(), ""
	if m.arg(2) != lua.LNil {
		separator = m.stringArg(2)
	}
	joined := builder{m: m}
	for i, last := m.intArgOr(3, 1), m.intArgOr(4, len(t.array)); i <= last; i++ {
		value := t.get(m, number(i))
		text, ok := m.toText(value)
		if !ok {
			m.failf("invalid value (%s) at index %d in table for 'concat'", value.Type(), i)
		}
		joined.write(text)
		if i < last {
			joined.write(separator)
		}
	}
	return m.results(joined.value())
}

func insertInList(m *machine) int {
	t, args := m.tableArg(), m.state.GetTop()
	end := len(t.array) + 1
	at := end
	if args == 3 {
		at = m.intArg(2)
	} else if args != 2 {
		m.failf("wrong number of arguments to 'insert'")
	}
	for i := end; i > at; i-- {
		m.work(1)
		t.set(m, number(i), t.get(m, number(i-1)))
	}
	t.set(m, number(at), m.arg(args))
	return 0
}

func removeFromList(m *machine) int {
	t := m.tableArg()
	last := len(t.array)
	at := m.intArgOr(2, last)
	if at < 1 || at > last {
		return 0
	}
	removed := t.array[at-1]
	m.work((last - at) / bytesPerStep)
	t.array = slices.Delete(t.array, at-1, at)
	t.trim()
	return m.results(removed)
}

// sortList sorts a copy, since the script's function may change the table.
func sortList(m *machine) int {
	t, less := m.tableArg(), m.less
	if order := m.arg(2); order.Type() == lua.LTFunction {
		less = func(a, b lua.LValue) bool { return lua.LVAsBool(m.callBack(order, a, b)) }
	} else if order != lua.LNil {
		m.wrongType(2, "function")
	}
	m.allocate(tableBytes + len(t.array)*slotBytes)
	values := slices.Clone(t.array)
	sort.Slice(values, func(i, j int) bool { return less(values[i], values[j]) })
	m.work(len(values))
	for i, value := range values {
		t.set(m, number(i+1), value)
	}
	return 0
}

func (m *machine) less(a, b lua.LValue) bool {
	m.work(1)
	m.scan(a)
	return m.state.LessThan(a, b)
}

// callBack calls a script's function and returns its first result.
func (m *machine) callBack(function lua.LValue, args ...lua.LValue) lua.LValue {
	m.work(callSteps)
	m.state.Push(function)
	m.state.Call(m.results(args...), 1)
	result := m.state.Get(-1)
	m.state.Pop(1)
	return result
}
