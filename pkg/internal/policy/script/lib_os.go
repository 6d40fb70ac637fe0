package script

import (
	"time"

	lua "github.com/yuin/gopher-lua"
	"golang.org/x/sys/unix"
)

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
