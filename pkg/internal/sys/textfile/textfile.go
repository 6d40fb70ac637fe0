// Package textfile reads text as people's editors save it.
//
// The result has no byte-order mark and ends its lines with LF, and each line
// keeps its number. UTF-16 becomes UTF-8. Bytes that are not UTF-8 are left
// alone, so that a comment may be in any code page; a parser that meets them
// elsewhere refuses them with ErrNotUTF8.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// sniffLen is how much of a file without a mark decides its encoding.
	sniffLen = 1024

	markUTF8    = "\xef\xbb\xbf"
	markUTF16LE = "\xff\xfe"
	markUTF16BE = "\xfe\xff"
	markUTF32LE = "\xff\xfe\x00\x00"
	markUTF32BE = "\x00\x00\xfe\xff"
)

// endOfFile is the Ctrl-Z that DOS tools, such as copy, put after the last line.
const endOfFile = "\x1a"

var (
	// ErrNotUTF8 is for text that matters and is in some code page, which can't be guessed.
	ErrNotUTF8 = errors.New("the text is not valid UTF-8; save the file as UTF-8")
	// ErrZeroByte is what comes of appending to a file in PowerShell, or of a crash.
	ErrZeroByte = errors.New("a zero byte: the file is binary, damaged or partly in UTF-16; save it as UTF-8")
)

// Decode returns the text that raw holds. It does not change raw, but the
// result may share its memory.
func Decode(raw []byte) ([]byte, error) {
	if err := checkStart(raw); err != nil {
		return nil, err
	}
	text := raw
	if order := utf16Order(raw); order != nil {
		var err error
		if text, err = fromUTF16(raw, order); err != nil {
			return nil, fmt.Errorf("line %d: %w; save the file as UTF-8", lastLine(withLF(text)), err)
		}
	}
	text = withoutMarks(withLF(text))
	if before, _, found := bytes.Cut(text, []byte{0}); found {
		return nil, fmt.Errorf("line %d: %w", lastLine(before), ErrZeroByte)
	}
	return bytes.TrimSuffix(text, []byte(endOfFile)), nil
}

func lastLine(text []byte) int { return 1 + bytes.Count(text, []byte("\n")) }

// withoutMarks looks at the start of every line, since files get joined end to end.
func withoutMarks(text []byte) []byte {
	if !bytes.Contains(text, []byte(markUTF8)) {
		return text
	}
	clean := make([]byte, 0, len(text))
	for line := range bytes.Lines(text) {
		clean = append(clean, trimMarks(line)...)
	}
	return clean
}

func trimMarks(line []byte) []byte {
	for hasMark(line, markUTF8) {
		line = line[len(markUTF8):]
	}
	return line
}

var (
	errUTF32      = errors.New("the text is in UTF-32; save it as UTF-8")
	errCompressed = errors.New("it is compressed or an archive, not text; unpack it first")
)

// checkStart knows by its first bytes what can't be read.
func checkStart(raw []byte) error {
	const gzip, zip, xz, zstd = "\x1f\x8b", "PK\x03\x04", "\xfd7zXZ", "\x28\xb5\x2f\xfd"
	switch {
	case hasMark(raw, markUTF32LE), hasMark(raw, markUTF32BE):
		return errUTF32
	case hasMark(raw, gzip), hasMark(raw, zip), hasMark(raw, xz), hasMark(raw, zstd):
		return errCompressed
	}
	return nil
}

func hasMark(raw []byte, mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }

// utf16Order returns nil for what is not UTF-16. Without a mark, UTF-16 shows
// by its ASCII characters, which put a zero in every other byte.
func utf16Order(raw []byte) binary.ByteOrder {
	switch {
	case hasMark(raw, markUTF16LE):
		return binary.LittleEndian
	case hasMark(raw, markUTF16BE):
		return binary.BigEndian
	}
	units := min(len(raw), sniffLen) / 2
	var little, big int
	for i := range units {
		switch first, second := raw[2*i], raw[2*i+1]; {
		case first != 0 && second == 0:
			little++
		case first == 0 && second != 0:
			big++
		}
	}
	switch {
	case 4*max(little, big) <= units:
		return nil
	case little >= big:
		return binary.LittleEndian
	default:
		return binary.BigEndian
	}
}

// fromUTF16 refuses damage that the library's decoders would turn into U+FFFD.
// With an error it returns the text that precedes the damage.
func fromUTF16(raw []byte, order binary.ByteOrder) ([]byte, error) {
	text := make([]byte, 0, len(raw)/2)
	for ; len(raw) >= 2; raw = raw[2:] {
		char := rune(order.Uint16(raw))
		if utf16.IsSurrogate(char) {
			if raw = raw[2:]; len(raw) < 2 {
				return text, errCutUTF16
			}
			if char = utf16.DecodeRune(char, rune(order.Uint16(raw))); char == unicode.ReplacementChar {
				return text, errCutUTF16
			}
		}
		text = utf8.AppendRune(text, char)
	}
	if len(raw) > 0 {
		return text, errCutUTF16
	}
	return text, nil
}

var errCutUTF16 = errors.New("the UTF-16 text holds half a character")

func withLF(text []byte) []byte {
	if bytes.IndexByte(text, '\r') < 0 {
		return text
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
}
