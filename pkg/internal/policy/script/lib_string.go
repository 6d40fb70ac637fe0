package script

import (
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

var stringLibrary = library{
	"byte":    bytesOf,
	"char":    fromBytes,
	"find":    find,
	"format":  format,
	"gmatch":  matchAll,
	"gsub":    substitute,
	"len":     func(m *machine) int { return m.results(number(len(m.stringArg(1)))) },
	"lower":   editing(func(text []byte) { swapCase(text, 'A') }),
	"match":   matchFirst,
	"rep":     repeat,
	"reverse": editing(slices.Reverse[[]byte]),
	"sub":     substring,
	"upper":   editing(func(text []byte) { swapCase(text, 'a') }),
}

// fromStart turns a position that may count from the end into one that counts from 1.
func fromStart(position int, text string) int {
	if position < 0 {
		return position + len(text) + 1
	}
	return position
}

// clip returns the bytes from one position to another, both included.
func clip(text string, first, last int) string {
	first, last = max(fromStart(first, text), 1), min(fromStart(last, text), len(text))
	if first > last {
		return ""
	}
	return text[first-1 : last]
}

func substring(m *machine) int {
	return m.results(lua.LString(clip(m.stringArg(1), m.intArg(2), m.intArgOr(3, -1))))
}

func bytesOf(m *machine) int {
	text, first := m.stringArg(1), m.intArgOr(2, 1)
	text = clip(text, first, m.intArgOr(3, first))
	return m.resultRange(0, len(text)-1, func(i int) lua.LValue { return number(int(text[i])) })
}

func fromBytes(m *machine) int {
	m.allocateString(m.state.GetTop())
	text := make([]byte, m.state.GetTop())
	for i := range text {
		code := m.intArg(i + 1)
		if code < 0 || code > 255 {
			m.badArg(i+1, "invalid value")
		}
		text[i] = byte(code)
	}
	return m.results(lua.LString(text))
}

func repeat(m *machine) int {
	text, count := m.stringArg(1), max(m.intArg(2), 0)
	m.allocateString(len(text) * count)
	return m.results(lua.LString(strings.Repeat(text, count)))
}

// editing makes a function that returns an edited copy of its string.
func editing(edit func([]byte)) builtin {
	return func(m *machine) int {
		text := m.stringArg(1)
		m.allocateString(len(text))
		edited := []byte(text)
		edit(edited)
		m.allocateString(len(text))
		return m.results(lua.LString(edited))
	}
}

// swapCase changes the case of the 26 ASCII letters from first on.
func swapCase(text []byte, first byte) {
	for i, c := range text {
		if c-first < 26 {
			text[i] ^= caseBit
		}
	}
}
