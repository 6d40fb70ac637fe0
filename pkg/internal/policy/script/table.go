package script

import (
	"fmt"
	"maps"
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"
)

// A table is a Lua table that pays for what it does. gopher-lua's own fills the
// gap before any large index, in one instruction.
type table struct {
	array   []lua.LValue       // keys from 1 on; the last is never nil, and the next key is never in entries
	entries []entry            // other keys, oldest first; a cleared one stays, so that pairs can go on from it
	index   map[lua.LValue]int // into entries, once a search of them would be slow
	shared  bool               // entries and index are a library's: copy them before a change
}

type entry struct{ key, value lua.LValue }

const searchLimit = 8

func (t *table) Type() lua.LValueType { return lua.LTTable }
func (t *table) String() string       { return fmt.Sprintf("table: %p", t) }

func (m *machine) newTable(room int) *table {
	m.allocate(tableBytes + room*slotBytes)
	return &table{array: make([]lua.LValue, 0, room)}
}

// position returns a key that could lie in an array as an integer.
func position(key lua.LValue) (int, bool) {
	n, ok := key.(lua.LNumber)
	if !ok || n < 1 || n > math.MaxInt32 {
		return 0, false
	}
	return int(n), lua.LNumber(int(n)) == n
}

// find returns a key's place in entries, or -1.
func (t *table) find(m *machine, key lua.LValue) int {
	m.scan(key)
	if t.index == nil {
		return slices.IndexFunc(t.entries, func(e entry) bool { return e.key == key })
	}
	if at, ok := t.index[key]; ok {
		return at
	}
	return -1
}

func (t *table) get(m *machine, key lua.LValue) lua.LValue {
	if i, ok := position(key); ok && i <= len(t.array) {
		return t.array[i-1]
	}
	if at := t.find(m, key); at >= 0 {
		return t.entries[at].value
	}
	return lua.LNil
}

func (t *table) set(m *machine, key, value lua.LValue) {
	if t.shared {
		m.allocate(len(t.entries) * entryBytes)
		t.entries, t.index, t.shared = slices.Clone(t.entries), maps.Clone(t.index), false
	}
	switch i, ok := position(key); {
	case ok && i <= len(t.array):
		t.array[i-1] = value
		t.trim()
	case ok && i == len(t.array)+1:
		t.extend(m, value)
	default:
		t.setEntry(m, key, value)
	}
}

func (t *table) trim() {
	for len(t.array) > 0 && t.array[len(t.array)-1] == lua.LNil {
		t.array = t.array[:len(t.array)-1]
	}
}

// extend appends a value to the array, and after it the entries that now follow on.
func (t *table) extend(m *machine, value lua.LValue) {
	for value != lua.LNil {
		if len(t.array) == cap(t.array) {
			room := max(4, 2*len(t.array))
			m.allocate(room * slotBytes)
			t.array = append(make([]lua.LValue, 0, room), t.array...)
		}
		t.array = append(t.array, value)
		if len(t.entries) == 0 {
			return
		}
		at := t.find(m, number(len(t.array)+1))
		if at < 0 {
			return
		}
		value = t.entries[at].value
		delete(t.index, t.entries[at].key)
		t.entries[at] = entry{value: lua.LNil}
	}
}

func (t *table) setEntry(m *machine, key, value lua.LValue) {
	if n, ok := key.(lua.LNumber); ok && math.IsNaN(float64(n)) {
		m.failf("table index is NaN")
	} else if key == lua.LNil {
		m.failf("table index is nil")
	}
	if at := t.find(m, key); at >= 0 {
		t.entries[at].value = value
	} else if value != lua.LNil {
		m.allocate(entryBytes)
		t.add(key, value)
	}
}

// add appends an entry whose key is new.
func (t *table) add(key, value lua.LValue) {
	if len(t.entries) == cap(t.entries) {
		t.entries = slices.Grow(t.entries, max(4, len(t.entries)))
	}
	t.entries = append(t.entries, entry{key, value})
	if t.index != nil {
		t.index[key] = len(t.entries) - 1
	} else if len(t.entries) > searchLimit {
		t.index = map[lua.LValue]int{}
		for at, e := range t.entries {
			t.index[e.key] = at
		}
	}
}

// next returns the entry after a key, the first after nil, and nil after the last.
func (t *table) next(m *machine, key lua.LValue) entry {
	from := 0 // counts through array and then entries
	if i, ok := position(key); ok && i <= len(t.array) {
		from = i
	} else if key != lua.LNil {
		// A key that is not found was cleared from the end of the array.
		from = len(t.array) + t.find(m, key) + 1
	}
	for ; from < len(t.array)+len(t.entries); from++ {
		m.work(1)
		if from >= len(t.array) {
			if e := t.entries[from-len(t.array)]; e.value != lua.LNil {
				return e
			}
		} else if t.array[from] != lua.LNil {
			return entry{number(from + 1), t.array[from]}
		}
	}
	return entry{lua.LNil, lua.LNil}
}
