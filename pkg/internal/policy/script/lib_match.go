package script

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// patternBytes are those that make a pattern more than plain text.
const patternBytes = "^$*+?.([%-"

func (m *machine) newMatcher() (p *matcher, pattern string) {
	return &matcher{m: m, subject: m.stringArg(1)}, m.stringArg(2)
}

// startArg returns the offset at which find and match begin.
func (p *matcher) startArg() int {
	return min(max(fromStart(p.m.intArgOr(3, 1), p.subject)-1, 0), len(p.subject))
}

func (p *matcher) first(pattern string) (start, end int) {
	pattern, anchored := strings.CutPrefix(pattern, "^")
	return p.search(pattern, p.startArg(), anchored)
}

// firstPlain is first for a text in which no byte is special.
func (p *matcher) firstPlain(text string) (start, end int) {
	for start = p.startArg(); start+len(text) <= len(p.subject); start++ {
		p.m.work(1 + len(text)/bytesPerStep)
		if strings.HasPrefix(p.subject[start:], text) {
			return start, start + len(text)
		}
	}
	return noMatch, noMatch
}

// pushCaptures pushes the captures of a match, or at least the given number of values.
func (p *matcher) pushCaptures(least, start, end int) int {
	return p.m.resultRange(0, max(len(p.captures), least)-1, func(i int) lua.LValue { return p.captured(i, start, end) })
}

func find(m *machine) int {
	p, pattern := m.newMatcher()
	m.scan(m.arg(2))
	first := p.first
	if lua.LVAsBool(m.arg(4)) || !strings.ContainsAny(pattern, patternBytes) {
		first = p.firstPlain
	}
	start, end := first(pattern)
	if end == noMatch {
		return m.results(lua.LNil)
	}
	return m.results(number(start+1), number(end)) + p.pushCaptures(0, start, end)
}

func matchFirst(m *machine) int {
	p, pattern := m.newMatcher()
	start, end := p.first(pattern)
	if end == noMatch {
		return m.results(lua.LNil)
	}
	return p.pushCaptures(1, start, end)
}

func matchAll(m *machine) int {
	p, pattern := m.newMatcher()
	m.allocate(4 * closureBytes)
	from := 0
	return m.results(builtin(func(*machine) int {
		p.depth = 0 // the last call may have ended in an error
		start, end := p.search(pattern, from, false)
		if end == noMatch {
			return 0
		}
		from = max(end, start+1)
		return p.pushCaptures(1, start, end)
	}).function("gmatch"))
}

func substitute(m *machine) int {
	p, pattern := m.newMatcher()
	pattern, anchored := strings.CutPrefix(pattern, "^")
	replace, most := p.replacer(), m.intArgOr(4, maxInteger)
	if anchored {
		most = min(most, 1)
	}
	out := builder{m: m}
	count, copied := 0, 0
	for from := 0; count < most; count++ {
		start, end := p.search(pattern, from, anchored)
		if end == noMatch {
			break
		}
		out.write(p.subject[copied:start])
		replace(&out, start, end)
		copied, from = end, max(end, start+1)
	}
	out.write(p.subject[copied:])
	return m.results(out.value(), number(count))
}

// replacer returns what writes gsub's third argument in place of a match.
func (p *matcher) replacer() func(out *builder, start, end int) {
	m := p.m
	switch with := m.arg(3).(type) {
	case *table:
		return func(out *builder, start, end int) {
			p.writeValue(out, with.get(m, p.captured(0, start, end)), start, end)
		}
	case *lua.LFunction:
		return func(out *builder, start, end int) {
			args := make([]lua.LValue, max(len(p.captures), 1))
			for i := range args {
				args[i] = p.captured(i, start, end)
			}
			p.writeValue(out, m.callBack(with, args...), start, end)
		}
	}
	template, ok := m.toText(m.arg(3))
	if !ok {
		m.badArg(3, "string/function/table expected")
	}
	return func(out *builder, start, end int) { p.writeTemplate(out, template, start, end) }
}

func (p *matcher) writeValue(out *builder, value lua.LValue, start, end int) {
	text, ok := p.m.toText(value)
	if lua.LVIsFalse(value) {
		text = p.subject[start:end]
	} else if !ok {
		p.m.failf("invalid replacement value (a %s)", value.Type())
	}
	out.write(text)
}

func (p *matcher) writeTemplate(out *builder, template string, start, end int) {
	for {
		literal, rest, _ := strings.Cut(template, "%")
		out.write(literal)
		switch {
		case rest == "":
			return
		case rest[0] == '0':
			out.write(p.subject[start:end])
		case isDigit(rest[0]):
			p.writeValue(out, p.captured(int(rest[0]-'1'), start, end), start, end)
		default:
			out.write(rest[:1])
		}
		template = rest[1:]
	}
}
