package leases

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
)

// An iscStatement is some words, and which of ; { } ended them, or 0 if the text did.
type iscStatement struct {
	words []string
	end   byte
	line  int
}

// iscStatements splits the text of dhcpd.leases(5). A string keeps its quotes, so that
// it never passes for a keyword, and ends with its line at the latest.
func iscStatements(text string) iter.Seq[iscStatement] {
	const maxWords = 8 // more than any statement that we read has
	return func(yield func(iscStatement) bool) {
		var s iscStatement
		for line := range strings.Lines(text) {
			s.line++
			for line = strings.TrimSpace(line); line != "" && line[0] != '#'; {
				n := iscTokenLen(line)
				if token := line[:n]; token == ";" || token == "{" || token == "}" {
					if s.end = token[0]; !yield(s) {
						return
					}
					s.words, s.end = s.words[:0], 0
				} else if token == "lease" { // starts anew after whatever damage
					s.words = append(s.words[:0], token)
				} else if len(s.words) < maxWords {
					s.words = append(s.words, token)
				}
				line = strings.TrimSpace(line[n:])
			}
		}
		if len(s.words) > 0 {
			yield(s)
		}
	}
}

func iscTokenLen(line string) int {
	if line[0] != '"' {
		if n := strings.IndexAny(line, " \t;{}\"#"); n >= 0 {
			return max(n, 1)
		}
		return len(line)
	}
	for i := 1; i < len(line); i++ {
		switch line[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(line)
}

// An iscBlock is a lease that is being read.
type iscBlock struct {
	Lease
	line     int
	inactive bool
	err      error
}

func (l *listing) parseISC(text string) {
	var block *iscBlock
	depth := 0
	for s := range iscStatements(text) {
		switch {
		case s.end == '{' && len(s.words) == 2 && s.words[0] == "lease":
			if block != nil {
				l.skip(block.line, errors.New("the lease has no end"))
			}
			block, depth = &iscBlock{line: s.line}, 1
			block.Addr, block.err = parseAddr(s.words[1])
		case s.end == '{':
			depth++
		case s.end == '}':
			if depth = max(depth-1, 0); depth == 0 && block != nil {
				l.putBlock(block)
				block = nil
			}
		case s.end == 0:
			l.cutShort = true
		case block != nil && depth == 1 && len(s.words) > 0:
			block.read(s.words[0], s.words[1:])
		}
	}
	l.cutShort = l.cutShort || depth > 0
}

func (l *listing) putBlock(block *iscBlock) {
	switch {
	case block.err != nil:
		l.skip(block.line, block.err)
	case block.inactive:
		l.put(Lease{Addr: block.Addr})
	default:
		l.put(block.Lease)
	}
}

func (b *iscBlock) read(keyword string, args []string) {
	switch rest := strings.Join(args, " "); keyword {
	case "ends":
		var err error
		b.Expires, err = parseISCTime(rest)
		b.err = cmp.Or(b.err, err)
	case "binding":
		b.inactive = rest != "state active"
	case "abandoned", "deleted":
		b.inactive = true
	case "hardware":
		_, b.Owner, _ = strings.Cut(rest, " ")
	case "client-hostname":
		b.Host = strings.TrimSuffix(strings.TrimPrefix(rest, `"`), `"`)
	}
}

// parseISCTime reads "never", "epoch seconds", or a weekday's number with a date and time in UTC.
func parseISCTime(text string) (time.Time, error) {
	first, rest, _ := strings.Cut(text, " ")
	switch first {
	case "never":
		return time.Time{}, nil
	case "epoch":
		return parseEpoch(rest)
	}
	at, err := time.Parse("2006/1/2 15:04:05", strings.TrimSuffix(rest, " UTC"))
	if err != nil || at.IsZero() {
		return time.Time{}, fmt.Errorf("%.80q is not a time", text)
	}
	return at, nil
}
