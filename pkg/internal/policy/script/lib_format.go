package script

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

const (
	decimalDigits = "0123456789"
	// formatSteps is the price of one conversion, whose width and precision are below 100.
	formatSteps = 24
)

// A conversion is one % item of string.format.
type conversion struct {
	flags     string
	width     int
	precision int // -1 if none is given
	verb      byte
}

func format(m *machine) int {
	rest, arg, out := m.stringArg(1), 1, builder{m: m}
	for {
		literal, item, found := strings.Cut(rest, "%")
		out.write(literal)
		if !found {
			return m.results(out.value())
		}
		if rest, found = strings.CutPrefix(item, "%"); found {
			out.write("%")
			continue
		}
		var c conversion
		c, rest = m.cutConversion(item)
		arg++
		m.work(formatSteps)
		c.write(&out, arg)
	}
}

func (m *machine) cutConversion(text string) (c conversion, rest string) {
	rest = text
	take := func(set string, most int) string {
		taken := rest[:len(rest)-len(strings.TrimLeft(rest, set))]
		m.work(len(taken))
		if len(taken) > most {
			m.failf("invalid format (repeated flags, or width or precision too long)")
		}
		rest = rest[len(taken):]
		return taken
	}
	twoDigits := func() (n int) {
		for _, digit := range take(decimalDigits, 2) {
			n = 10*n + int(digit-'0')
		}
		return n
	}
	c = conversion{flags: take("-+ #0", 5), width: twoDigits(), precision: -1}
	if take(".", 1) != "" {
		c.precision = twoDigits()
	}
	if rest == "" {
		m.failf("invalid option '%%' to 'format'")
	}
	c.verb = rest[0]
	return c, rest[1:]
}

func (c conversion) write(out *builder, arg int) {
	m := out.m
	switch c.verb {
	case 'c':
		c.pad(out, string([]byte{byte(m.intArg(arg))}))
	case 'd', 'i':
		out.write(c.print('d', int64(m.numberArg(arg))))
	case 'u', 'o', 'x', 'X':
		c.writeUnsigned(out, m.numberArg(arg))
	case 'e', 'E', 'f', 'g', 'G':
		c.writeFloat(out, m.numberArg(arg))
	case 'q':
		quote(out, m.stringArg(arg))
	case 's':
		text := m.display(m.anyArg(arg))
		if c.precision >= 0 {
			text = text[:min(len(text), c.precision)]
		}
		c.pad(out, text)
	default:
		m.failf("invalid option '%%%c' to 'format'", c.verb)
	}
}

func (c conversion) writeUnsigned(out *builder, value float64) {
	bits := uint64(value)
	if value < 0 {
		bits = uint64(int64(value))
	}
	if c.verb == 'u' {
		c.verb = 'd'
	}
	out.write(c.print(c.verb, bits))
}

func (c conversion) writeFloat(out *builder, value float64) {
	if math.IsNaN(value) || math.IsInf(value, 0) {
		c.pad(out, formatNumber(value))
		return
	}
	if c.precision < 0 {
		c.precision = 6
	}
	// Many digits, or digits far from the point, take long arithmetic.
	_, exponent := math.Frexp(value)
	out.m.work(c.precision + max(exponent, -exponent))
	out.write(c.print(c.verb, value))
}

// print leaves a number to package fmt, whose flags are those of C.
func (c conversion) print(verb byte, value any) string {
	item := "%" + c.flags
	if c.width > 0 {
		item += strconv.Itoa(c.width)
	}
	if c.precision >= 0 {
		item += "." + strconv.Itoa(c.precision)
	}
	return fmt.Sprintf(item+string(verb), value)
}

// pad counts bytes, where package fmt would count characters.
func (c conversion) pad(out *builder, text string) {
	before, after := strings.Repeat(" ", max(0, c.width-len(text))), ""
	if strings.Contains(c.flags, "-") {
		before, after = after, before
	}
	out.write(before)
	out.write(text)
	out.write(after)
}

var quoted = [256]string{'"': `\"`, '\\': `\\`, '\n': "\\\n", '\r': `\r`, 0: `\000`}

func quote(out *builder, text string) {
	out.write(`"`)
	for i := range len(text) {
		if escape := quoted[text[i]]; escape != "" {
			out.write(escape)
		} else {
			out.write(text[i : i+1])
		}
	}
	out.write(`"`)
}
