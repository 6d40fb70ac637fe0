// Package textfile reads text as people's editors save it.
//
// The result has no byte-order mark and ends its lines with LF, and each line
// keeps its number. UTF-16 becomes UTF-8. Any other byte is left alone, so
// binary data in a TXT record or a Lua string survives.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// maxSize leaves room for a zone of millions of records, and stops a
	// mistaken path such as /dev/zero from using up the memory.
	maxSize = 256 << 20
	// sniffLen is how much of a file without a mark decides its encoding.
	sniffLen = 1024

	markUTF8    = "\xef\xbb\xbf"
	markUTF16LE = "\xff\xfe"
	markUTF16BE = "\xfe\xff"
	markUTF32LE = "\xff\xfe\x00\x00"
	markUTF32BE = "\x00\x00\xfe\xff"
)

var errTooLarge = fmt.Errorf("the file is larger than %d MiB", maxSize>>20)

// Read returns the decoded text of a file. Its errors name the file.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > maxSize {
		return nil, fmt.Errorf("%s: %w", path, errTooLarge)
	}
	raw, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if err != nil {
		return nil, err
	}
	text, err := Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode returns the text that raw holds. It does not change raw, but the
// result may share its memory.
func Decode(raw []byte) ([]byte, error) {
	if len(raw) > maxSize {
		return nil, errTooLarge
	}
	if isUTF32(raw) {
		return nil, errUTF32
	}
	text := raw
	if order := utf16Order(raw); order != nil {
		var err error
		if text, err = fromUTF16(raw, order); err != nil {
			line := 1 + bytes.Count(withLF(text), []byte("\n"))
			return nil, fmt.Errorf("line %d: %w; save the file as UTF-8", line, err)
		}
	}
	return withLF(bytes.TrimPrefix(text, []byte(markUTF8))), nil
}

var errUTF32 = errors.New("the text is in UTF-32; save it as UTF-8")

func isUTF32(raw []byte) bool { return hasMark(raw, markUTF32LE) || hasMark(raw, markUTF32BE) }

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
