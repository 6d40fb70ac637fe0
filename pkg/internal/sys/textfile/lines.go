package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// MaxLineLen is the length at which EachLine cuts a line.
const MaxLineLen = 64 << 10

// EachLine is Decode for text too large to hold. It calls visit with each line,
// without its end, until visit fails. The bytes are valid during the call only.
// Damaged UTF-16 becomes U+FFFD, and zero bytes are left for visit to refuse.
func EachLine(r io.Reader, visit func(number int, line []byte) error) error {
	raw := bufio.NewReaderSize(r, sniffLen)
	start, err := raw.Peek(sniffLen)
	if err != nil && err != io.EOF {
		return err
	}
	if err := checkStart(start); err != nil {
		return err
	}
	switch r = raw; utf16Order(start) {
	case binary.LittleEndian:
		r = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Reader(raw)
	case binary.BigEndian:
		r = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Reader(raw)
	}
	lines := bufio.NewScanner(r)
	lines.Buffer(make([]byte, MaxLineLen), MaxLineLen)
	lines.Split(new(lineSplitter).split)
	for number := 1; lines.Scan(); number++ {
		if err := visit(number, bytes.TrimSuffix(trimMarks(lines.Bytes()), []byte(endOfFile))); err != nil {
			return errors.Join(lines.Err(), err)
		}
	}
	return lines.Err()
}

type lineSplitter struct {
	afterCR bool // an LF that comes next belongs to the last line
	cut     bool // what comes next is the rest of a line that was too long
}

// split goes on until it has a line: at the end of input, a Scanner takes none for the last.
func (s *lineSplitter) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	for advance < len(data) {
		rest := data[advance:]
		if s.afterCR {
			if s.afterCR = false; rest[0] == '\n' {
				advance++
				continue
			}
		}
		end, wasCut := bytes.IndexAny(rest, "\r\n"), s.cut
		switch {
		case end >= 0:
			advance, s.afterCR, s.cut = advance+end+1, rest[end] == '\r', false
		case atEOF || len(rest) == MaxLineLen:
			advance, end, s.cut = len(data), len(rest), true
		default:
			return advance, nil, nil
		}
		if !wasCut {
			return advance, rest[:end], nil
		}
	}
	return advance, nil, nil
}
