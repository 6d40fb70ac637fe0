package script

import (
	"maps"
	"slices"

	"github.com/miekg/dns"
	lua "github.com/yuin/gopher-lua"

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
	base, fallback := functions.native(), &lua.LTable{Metatable: lua.LNil}
	fallback.RawSetString("__index", &lua.LFunction{IsG: true, GFunction: readAsker})
	base.Metatable = fallback
	globalsMetatable.RawSetString("__index", base)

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
