package script

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const spaces = " \t\n\v\f\r"

func number(n int) lua.LValue { return lua.LNumber(n) }

// parseNumber reads a decimal number or a hexadecimal integer.
func parseNumber(text string) (float64, bool) {
	text = strings.Trim(text, spaces)
	unsigned := strings.TrimLeft(text, "+-")
	digits := "0123456789.eE+-"
	if strings.HasPrefix(unsigned, "0x") || strings.HasPrefix(unsigned, "0X") {
		unsigned, digits = unsigned[2:], "0123456789abcdefABCDEF"
		text += "p0"
	}
	if strings.Trim(unsigned, digits) != "" {
		return 0, false // Go would also take "nan", "inf" and "1_000"
	}
	value, err := strconv.ParseFloat(text, 64)
	return value, err == nil || errors.Is(err, strconv.ErrRange)
}

// formatNumber is C's "%.14g".
func formatNumber(n float64) string {
	switch {
	case math.IsNaN(n):
		return "nan"
	case math.IsInf(n, 1):
		return "inf"
	case math.IsInf(n, -1):
		return "-inf"
	case n != 0 && n == math.Trunc(n) && math.Abs(n) < 1e14:
		return strconv.FormatInt(int64(n), 10)
	}
	return strconv.FormatFloat(n, 'g', 14, 64)
}

// toNumber takes a number, or a string that spells one.
func (m *machine) toNumber(value lua.LValue) (float64, bool) {
	switch v := value.(type) {
	case lua.LNumber:
		return float64(v), true
	case lua.LString:
		m.work(convertSteps + len(v))
		return parseNumber(string(v))
	}
	return 0, false
}

// toText takes a string or a number.
func (m *machine) toText(value lua.LValue) (string, bool) {
	switch v := value.(type) {
	case lua.LString:
		return string(v), true
	case lua.LNumber:
		m.work(convertSteps)
		return formatNumber(float64(v)), true
	}
	return "", false
}

// results pushes what a built-in function returns.
func (m *machine) results(values ...lua.LValue) int {
	m.work(len(values))
	for _, value := range values {
		m.state.Push(value)
	}
	return len(values)
}

// resultRange pushes a value for each position from first to last.
func (m *machine) resultRange(first, last int, value func(int) lua.LValue) int {
	if last-first >= maxResults {
		m.failf("too many results from '%s' (the limit is %d)", m.callee, maxResults)
	}
	for i := first; i <= last; i++ {
		m.results(value(i))
	}
	return max(0, last-first+1)
}

// arg returns an argument of the built-in function that is running, counting from 1.
func (m *machine) arg(n int) lua.LValue { return m.state.Get(n) }

func (m *machine) badArg(n int, format string, args ...any) {
	m.failf("bad argument #%d to '%s' (%s)", n, m.callee, fmt.Sprintf(format, args...))
}

func (m *machine) wrongType(n int, want string) {
	if n > m.state.GetTop() {
		m.badArg(n, "%s expected, got no value", want)
	}
	m.badArg(n, "%s expected, got %s", want, m.arg(n).Type())
}

func (m *machine) anyArg(n int) lua.LValue {
	if n > m.state.GetTop() {
		m.badArg(n, "value expected")
	}
	return m.arg(n)
}

// tableArg returns the first argument.
func (m *machine) tableArg() *table {
	t, ok := m.arg(1).(*table)
	if !ok {
		m.wrongType(1, "table")
	}
	return t
}

func (m *machine) stringArg(n int) string {
	text, ok := m.toText(m.arg(n))
	if !ok {
		m.wrongType(n, "string")
	}
	return text
}

func (m *machine) numberArg(n int) float64 {
	value, ok := m.toNumber(m.arg(n))
	if !ok {
		m.wrongType(n, "number")
	}
	return value
}

// maxInteger keeps sums of integers, and their products with lengths, from overflowing.
const maxInteger = math.MaxInt >> 22

func (m *machine) intArg(n int) int { return toInteger(m.numberArg(n)) }

func toInteger(value float64) int {
	if math.IsNaN(value) {
		return 0
	}
	return int(min(max(value, -maxInteger), maxInteger))
}

func (m *machine) intArgOr(n, otherwise int) int {
	if m.arg(n) == lua.LNil {
		return otherwise
	}
	return m.intArg(n)
}
