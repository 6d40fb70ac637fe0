package script

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// A matcher matches a Lua pattern (reference manual §5.4.1) by backtracking,
// and pays for every byte that it tries.
type matcher struct {
	m        *machine
	subject  string
	captures []capture
	depth    int
}

// A capture is subject[start:end], unless end is one of the marks below.
type capture struct{ start, end int }

const (
	unclosed     = -1
	positionOnly = -2

	noMatch     = -1
	maxCaptures = 32
	// maxPatternDepth bounds the captures and repetitions that a match has under way.
	maxPatternDepth = 200
)

// search finds the first match that starts at from or, unless anchored, later.
func (p *matcher) search(pattern string, from int, anchored bool) (start, end int) {
	for start = from; start <= len(p.subject); start++ {
		p.captures = p.captures[:0]
		if end = p.match(start, pattern); end != noMatch {
			return start, end
		}
		if anchored {
			break
		}
	}
	return noMatch, noMatch
}

// match returns where a match of pattern that starts at an offset ends.
func (p *matcher) match(at int, pattern string) int {
	if p.depth++; p.depth > maxPatternDepth {
		p.m.failf("pattern too complex")
	}
	p.m.work(1)
	for at != noMatch && pattern != "" {
		at, pattern = p.advance(at, pattern)
	}
	p.depth--
	return at
}

// advance matches the first item of pattern. An item that may have to backtrack
// matches all that follows it too, and leaves no rest.
func (p *matcher) advance(at int, pattern string) (end int, rest string) {
	p.m.work(1)
	switch {
	case strings.HasPrefix(pattern, "()"):
		return p.open(capture{at, positionOnly}, pattern[2:]), ""
	case pattern[0] == '(':
		return p.open(capture{at, unclosed}, pattern[1:]), ""
	case pattern[0] == ')':
		return p.close(at, pattern[1:]), ""
	case pattern == "$":
		return onlyIf(at == len(p.subject), at), ""
	case strings.HasPrefix(pattern, "%b"):
		return p.balanced(at, pattern[2:])
	case strings.HasPrefix(pattern, "%f"):
		return p.frontier(at, pattern[2:])
	case len(pattern) > 1 && pattern[0] == '%' && isDigit(pattern[1]):
		return p.again(at, int(pattern[1])-'1'), pattern[2:]
	}
	class, rest := p.cutClass(pattern)
	if rest != "" {
		switch rest[0] {
		case '?':
			return p.longest(at, class, 0, 1, rest[1:]), ""
		case '*':
			return p.longest(at, class, 0, len(p.subject), rest[1:]), ""
		case '+':
			return p.longest(at, class, 1, len(p.subject), rest[1:]), ""
		case '-':
			return p.shortest(at, class, rest[1:]), ""
		}
	}
	return onlyIf(p.accepts(class, at), at+1), rest
}

func onlyIf(matched bool, end int) int {
	if matched {
		return end
	}
	return noMatch
}

func (p *matcher) longest(at int, class string, least, most int, rest string) int {
	count := 0
	for count < most && p.accepts(class, at+count) {
		count++
	}
	for ; count >= least; count-- {
		if end := p.match(at+count, rest); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (p *matcher) shortest(at int, class, rest string) int {
	for ; ; at++ {
		if end := p.match(at, rest); end != noMatch || !p.accepts(class, at) {
			return end
		}
	}
}

func (p *matcher) open(c capture, rest string) int {
	if len(p.captures) == maxCaptures {
		p.m.failf("too many captures")
	}
	p.captures = append(p.captures, c)
	end := p.match(c.start, rest)
	if end == noMatch {
		p.captures = p.captures[:len(p.captures)-1]
	}
	return end
}

func (p *matcher) close(at int, rest string) int {
	i := len(p.captures) - 1
	for i >= 0 && p.captures[i].end != unclosed {
		i--
	}
	if i < 0 {
		p.m.failf("invalid pattern capture")
	}
	p.captures[i].end = at
	end := p.match(at, rest)
	if end == noMatch {
		p.captures[i].end = unclosed
	}
	return end
}

// again matches the text of an earlier capture.
func (p *matcher) again(at, index int) int {
	if index < 0 || index >= len(p.captures) || p.captures[index].end == unclosed {
		p.m.failf("invalid capture index")
	}
	c := p.captures[index]
	if c.end == positionOnly {
		return noMatch
	}
	text := p.subject[c.start:c.end]
	p.m.work(len(text) / bytesPerStep)
	return onlyIf(strings.HasPrefix(p.subject[at:], text), at+len(text))
}

func (p *matcher) balanced(at int, pattern string) (end int, rest string) {
	if len(pattern) < 2 {
		p.m.failf("unbalanced pattern")
	}
	if !strings.HasPrefix(p.subject[at:], pattern[:1]) {
		return noMatch, ""
	}
	depth := 1
	for end = at + 1; end < len(p.subject) && depth > 0; end++ {
		p.m.work(1)
		switch p.subject[end] {
		case pattern[1]:
			depth--
		case pattern[0]:
			depth++
		}
	}
	return onlyIf(depth == 0, end), pattern[2:]
}

func (p *matcher) frontier(at int, pattern string) (end int, rest string) {
	if !strings.HasPrefix(pattern, "[") {
		p.m.failf("missing '[' after '%%f' in pattern")
	}
	set, rest := p.cutClass(pattern)
	var before, after byte // both ends of the subject count as zero bytes
	if at > 0 {
		before = p.subject[at-1]
	}
	if at < len(p.subject) {
		after = p.subject[at]
	}
	return onlyIf(!inSet(set, before) && inSet(set, after), at), rest
}

// cutClass splits off the item that stands for one byte: x, ., %x or [set].
func (p *matcher) cutClass(pattern string) (class, rest string) {
	size := 1
	switch pattern[0] {
	case '%':
		if size++; size > len(pattern) {
			p.m.failf("malformed pattern (ends with '%%')")
		}
	case '[':
		if strings.HasPrefix(pattern, "[^") {
			size++
		}
		// The first byte of a set is a member even if it is a bracket.
		for first := size; size < len(pattern) && (size == first || pattern[size] != ']'); size++ {
			if pattern[size] == '%' {
				size++
			}
		}
		p.m.work(size / setBytesPerStep)
		if size++; size > len(pattern) {
			p.m.failf("malformed pattern (missing ']')")
		}
	}
	return pattern[:size], pattern[size:]
}

const setBytesPerStep = 4

// accepts reports whether the subject has a byte of the class at an offset.
func (p *matcher) accepts(class string, at int) bool {
	p.m.work(1 + len(class)/setBytesPerStep)
	if at >= len(p.subject) {
		return false
	}
	switch c := p.subject[at]; class[0] {
	case '.':
		return true
	case '%':
		return inClass(class[1], c)
	case '[':
		return inSet(class, c)
	default:
		return class[0] == c
	}
}

func inSet(set string, c byte) bool {
	members, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for members != "" {
		size, found := 1, members[0] == c
		if members[0] == '%' && len(members) > 1 {
			size, found = 2, inClass(members[1], c)
		} else if len(members) > 2 && members[1] == '-' {
			size, found = 3, members[0] <= c && c <= members[2]
		}
		if found {
			return !negated
		}
		members = members[size:]
	}
	return negated
}

const caseBit = 'a' ^ 'A'

// inClass reports whether c matches % followed by letter, in the C locale.
func inClass(letter, c byte) bool {
	var found bool
	switch letter | caseBit {
	case 'a':
		found = isLetter(c)
	case 'c':
		found = c < ' ' || c == 0x7f
	case 'd':
		found = isDigit(c)
	case 'l':
		found = c-'a' < 26
	case 'p':
		found = '!' <= c && c <= '~' && !isLetter(c) && !isDigit(c)
	case 's':
		found = strings.IndexByte(spaces, c) >= 0
	case 'u':
		found = c-'A' < 26
	case 'w':
		found = isLetter(c) || isDigit(c)
	case 'x':
		found = isDigit(c) || (c|caseBit)-'a' < 6
	case 'z':
		found = c == 0
	default:
		return letter == c
	}
	return found == (letter&caseBit != 0) // a capital stands for the complement
}

func isDigit(c byte) bool  { return c-'0' < 10 }
func isLetter(c byte) bool { return (c|caseBit)-'a' < 26 }

// captured returns a capture of the last match. With no captures in the
// pattern, the whole match stands in for the first.
func (p *matcher) captured(index, start, end int) lua.LValue {
	if index < len(p.captures) {
		start, end = p.captures[index].start, p.captures[index].end
	} else if index > 0 {
		p.m.failf("invalid capture index")
	}
	switch end {
	case unclosed:
		p.m.failf("unfinished capture")
	case positionOnly:
		return number(start + 1)
	}
	return lua.LString(p.subject[start:end])
}
