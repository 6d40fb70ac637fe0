package local

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// An entryReader hands zone text to the library's parser one entry at a time,
// because that parser doesn't tell which line a record came from.
type entryReader struct {
	rest     []byte
	restLine int

	entry []byte // the record or directive being read
	at    int    // how much of entry and its padding has been read
	line  int    // where entry starts
	ttl   string // the latest $TTL
}

// padding is how many line ends follow each entry. Without them, the parser
// takes the fields that a record lacks from the next line.
const padding = 8

func newEntryReader(text []byte) *entryReader {
	return &entryReader{rest: text, restLine: 1, at: padding}
}

// ReadByte is what the parser calls.
func (r *entryReader) ReadByte() (byte, error) {
	if r.at == len(r.entry)+padding {
		if err := r.advance(); err != nil {
			return 0, err
		}
	}
	if r.at++; r.at > len(r.entry) {
		return '\n', nil
	}
	return r.entry[r.at-1], nil
}

// Read makes r the io.Reader that the parser asks for.
func (r *entryReader) Read(p []byte) (n int, err error) {
	for ; n < len(p); n++ {
		if p[n], err = r.ReadByte(); err != nil {
			break
		}
	}
	return n, err
}

// reached returns the line of the byte that was read last.
func (r *entryReader) reached() int {
	return r.line + bytes.Count(r.entry[:min(max(r.at-1, 0), len(r.entry))], []byte("\n"))
}

func (r *entryReader) advance() error {
	if len(r.rest) == 0 {
		return io.EOF
	}
	size, err := entryLen(r.rest)
	r.entry, r.at, r.line = r.rest[:size], 0, r.restLine
	if err != nil {
		return err
	}
	r.rest = r.rest[min(size+1, len(r.rest)):]
	breaks := bytes.Count(r.entry, []byte("\n"))
	if r.restLine += 1 + breaks; breaks > 0 {
		// Inside parentheses the parser would join the words around a bare line end.
		r.entry = bytes.ReplaceAll(r.entry, []byte("\n"), []byte(" \n "))
	}
	if bytes.HasPrefix(r.entry, []byte("$")) {
		return r.directive()
	}
	return nil
}

// directive gives $GENERATE the file's $TTL, which the parser would ignore.
func (r *entryReader) directive() error {
	text, _, _ := strings.Cut(string(r.entry), ";")
	words := strings.Fields(text)
	switch name := strings.ToUpper(words[0]); {
	case name == "$INCLUDE":
		return errors.New("$INCLUDE is not supported; put that file's records here")
	case name == "$TTL" && len(words) > 1:
		r.ttl = words[1]
	case name == "$GENERATE" && len(words) > 4 && r.ttl != "" && !startsWithTTL(words[3:]):
		ownerEnd := 0
		for _, word := range words[:3] {
			ownerEnd += strings.Index(text[ownerEnd:], word) + len(word)
		}
		r.entry = slices.Concat(r.entry[:ownerEnd], []byte(" "+r.ttl), r.entry[ownerEnd:])
	}
	return nil
}

func startsWithTTL(words []string) bool {
	if _, isClass := dns.StringToClass[strings.ToUpper(words[0])]; isClass {
		words = words[1:]
	}
	return isDigit(words[0][0])
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// entryLen measures text up to the first line end outside parentheses.
func entryLen(text []byte) (int, error) {
	var depth, at int
	var quoted, comment bool
	for ; at < len(text) && (text[at] != '\n' || depth > 0 && !quoted); at++ {
		switch c := text[at]; {
		case c == '\n':
			comment = false
		case comment:
		case c == '\\' && at+1 < len(text) && text[at+1] != '\n':
			at++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == ';':
			comment = true
		case c == '(':
			depth++
		case c == ')':
			depth--
		}
	}
	switch {
	case quoted:
		return at, errors.New("a closing quote is missing")
	case depth != 0:
		return at, errors.New("the parentheses don't match")
	}
	return at, nil
}
