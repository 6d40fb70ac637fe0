package script

import (
	"math"
	"math/rand/v2"

	lua "github.com/yuin/gopher-lua"
)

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
