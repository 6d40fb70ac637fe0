package script

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/miekg/dns"
	lua "github.com/yuin/gopher-lua"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A builtin is a Go function that scripts call. It pushes its results and
// returns their number.
type builtin func(m *machine) int

// A library is built-in functions by name.
type library map[string]builtin

func (b builtin) function(name string) *lua.LFunction {
	return &lua.LFunction{IsG: true, GFunction: func(state *lua.LState) int {
		m := state.Context().(*machine)
		m.callee = name
		m.work(callSteps + state.GetTop())
		return b(m)
	}}
}

// native returns the library as a table for the VM's own use.
func (l library) native() *lua.LTable {
	t := &lua.LTable{Metatable: lua.LNil}
	for name, b := range l {
		t.RawSetString(name, b.function(name))
	}
	return t
}

// shared returns the library as a table of which each run takes a copy.
func (l library) shared() table {
	return sharedTable(l, func(name string, b builtin) lua.LValue { return b.function(name) })
}

func sharedTable[V any](fields map[string]V, convert func(string, V) lua.LValue) table {
	t := table{shared: true}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		t.add(lua.LString(name), convert(name, fields[name]))
	}
	return t
}

// What all runs share. No script can reach any of it but through a copy.
var (
	globalsMetatable                                          = &lua.LTable{Metatable: lua.LNil}
	stringTable, tableTable, mathTable, osTable, constructors table
	recordTypes                                               table
)

// These can't be initialisers: pcall needs a new state, which needs the libraries.
func init() {
	functions := library{"pcall": protectedCall}
	maps.Copy(functions, baseLibrary)
	maps.Copy(functions, operators)
	globalsMetatable.RawSetString("__index", functions.native())

	stringTable, tableTable = stringLibrary.shared(), tableLibrary.shared()
	mathTable, osTable = mathLibrary.shared(), osLibrary.shared()
	constructors = dnsLibrary().shared()
	recordTypes = sharedTable(dns.StringToType, func(_ string, code uint16) lua.LValue { return number(int(code)) })
}

// newGlobals returns a run's own global variables.
func (m *machine) newGlobals(q wire.Question) *lua.LTable {
	m.strings = new(stringTable)
	dnsTable := new(constructors)
	dnsTable.set(m, lua.LString("TYPE"), new(recordTypes))

	globals := m.state.CreateTable(0, 8)
	globals.Metatable = globalsMetatable
	globals.RawSetString("qname", lua.LString(q.Name.String()))
	globals.RawSetString("qtype", number(int(q.Type)))
	globals.RawSetString("dns", dnsTable)
	globals.RawSetString("string", m.strings)
	globals.RawSetString("table", new(tableTable))
	globals.RawSetString("math", new(mathTable))
	globals.RawSetString("os", new(osTable))
	return globals
}

var mathLibrary = library{
	"abs":    unary(math.Abs),
	"ceil":   unary(math.Ceil),
	"floor":  unary(math.Floor),
	"max":    folding(math.Max),
	"min":    folding(math.Min),
	"random": random,
}

func unary(operate func(float64) float64) builtin {
	return func(m *machine) int { return m.results(lua.LNumber(operate(m.numberArg(1)))) }
}

func folding(pick func(a, b float64) float64) builtin {
	return func(m *machine) int {
		best := m.numberArg(1)
		for n := 2; n <= m.state.GetTop(); n++ {
			best = pick(best, m.numberArg(n))
		}
		return m.results(lua.LNumber(best))
	}
}

func random(m *machine) int {
	low, args := 1, m.state.GetTop()
	switch args {
	case 0:
		return m.results(lua.LNumber(rand.Float64()))
	case 1:
	case 2:
		low = m.intArg(1)
	default:
		m.failf("wrong number of arguments")
	}
	high := m.intArg(args)
	if high < low {
		m.badArg(args, "interval is empty")
	}
	return m.results(number(low + rand.IntN(high-low+1)))
}

// clockSteps is the price of a system call.
const clockSteps = 50

var osLibrary = library{
	"clock": processorTime,
	"time":  unixTime,
}

func processorTime(m *machine) int {
	m.work(clockSteps)
	return m.results(lua.LNumber(cpuTime(unix.CLOCK_PROCESS_CPUTIME_ID).Seconds()))
}

// unixTime gives the present moment, or the one that a table spells in local time.
func unixTime(m *machine) int {
	m.work(clockSteps)
	if m.arg(1) == lua.LNil {
		return m.results(lua.LNumber(time.Now().Unix()))
	}
	const required = -1
	date := m.tableArg()
	field := func(name string, otherwise int) int {
		if value, ok := m.toNumber(date.get(m, lua.LString(name))); ok {
			return toInteger(value)
		}
		if otherwise == required {
			m.failf("field '%s' missing in date table", name)
		}
		return otherwise
	}
	day, month, year := field("day", required), field("month", required), field("year", required)
	moment := time.Date(year, time.Month(month), day, field("hour", 12), field("min", 0), field("sec", 0), 0, time.Local)
	return m.results(lua.LNumber(moment.Unix()))
}
