package zonefile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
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

	err       error // why entry was refused
	generated int   // how many lines all $GENERATEs so far stand for
}

const (
	// maxEntryLen is room for the largest record, with every byte escaped.
	maxEntryLen = 512 << 10
	// maxGenerateLen is lower, since the line is parsed for each step of its range.
	maxGenerateLen = 1 << 10
	// maxGenerated bounds the steps of all $GENERATEs in a file.
	maxGenerated = 1_000_000
)

// padding is how many line ends follow each entry. Without them, the parser
// takes the fields that a record lacks from the next line.
const padding = 8

// ReadByte is what the parser calls.
func (r *entryReader) ReadByte() (byte, error) {
	if r.err == nil && r.at == len(r.entry)+padding {
		if len(r.rest) == 0 {
			return 0, io.EOF
		}
		r.err = r.advance()
	}
	if r.err != nil {
		return 0, r.err
	}
	if r.at++; r.at > len(r.entry) {
		return '\n', nil
	}
	return r.entry[r.at-1], nil
}

// skipPadding spares the parser the line ends that a whole record has no need of.
func (r *entryReader) skipPadding() {
	if r.at > len(r.entry) {
		r.at = len(r.entry) + padding
	}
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
	size, err := entryLen(r.rest)
	r.entry, r.at, r.line = r.rest[:size], 0, r.restLine
	if err != nil {
		return err
	}
	r.rest = r.rest[min(size+1, len(r.rest)):]
	if r.entry, err = wire.CleanZoneText(r.entry); err != nil {
		return err
	}
	breaks := bytes.Count(r.entry, []byte("\n"))
	if r.restLine += 1 + breaks; breaks > 0 {
		// Inside parentheses the parser would join the words around a bare line end.
		r.entry = bytes.ReplaceAll(r.entry, []byte("\n"), []byte(" \n "))
	}
	if bytes.HasPrefix(bytes.TrimLeft(r.entry, "()"), []byte("$")) {
		return r.directive()
	}
	return nil
}

// withoutParentheses reads a word as the parser does.
var withoutParentheses = strings.NewReplacer("(", "", ")", "")

// directive gives $GENERATE the file's $TTL, which the parser would ignore.
func (r *entryReader) directive() error {
	text, _, _ := strings.Cut(string(r.entry), ";")
	words := strings.Fields(text)
	name := strings.ToUpper(withoutParentheses.Replace(words[0]))
	if name == "$GENERATE" {
		if err := r.countGenerated(append(words, "")[1]); err != nil {
			return err
		}
	}
	switch {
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

// countGenerated goes by the range, since a step takes time even if it yields no record.
func (r *entryReader) countGenerated(span string) error {
	if len(r.entry) > maxGenerateLen {
		return fmt.Errorf("$GENERATE is longer than %d bytes", maxGenerateLen)
	}
	span, stepText, hasStep := strings.Cut(span, "/")
	firstText, lastText, _ := strings.Cut(span, "-")
	if !hasStep {
		stepText = "1"
	}
	first, firstErr := strconv.ParseUint(firstText, 10, 63)
	last, lastErr := strconv.ParseUint(lastText, 10, 63)
	step, stepErr := strconv.ParseUint(stepText, 10, 63)
	if errors.Join(firstErr, lastErr, stepErr) != nil || step == 0 || last < first || (last-first)/step > math.MaxUint16 {
		return fmt.Errorf("$GENERATE needs a range such as 1-254 or 0-100/2, of at most %d steps", math.MaxUint16+1)
	}
	if r.generated += int((last-first)/step) + 1; r.generated > maxGenerated {
		return fmt.Errorf("too many records: the limit for $GENERATE is %d", maxGenerated)
	}
	return nil
}

func startsWithTTL(words []string) bool {
	if _, isClass := dns.StringToClass[strings.ToUpper(words[0])]; isClass {
		words = words[1:]
	}
	return '0' <= words[0][0] && words[0][0] <= '9'
}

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
	case at > maxEntryLen:
		return at, fmt.Errorf("the record is longer than %d KiB", maxEntryLen>>10)
	}
	return at, nil
}
