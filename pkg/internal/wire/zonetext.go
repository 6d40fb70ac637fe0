package wire

import (
	"bytes"
	"errors"
	"unicode"
	"unicode/utf8"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// CleanZoneText refuses what the library's parser would misread in records that
// people have typed or pasted, and makes plain spaces of those that only look so.
// It leaves comments alone, and never writes to text.
func CleanZoneText(text []byte) ([]byte, error) {
	if IsASCII(text) && bytes.IndexByte(text, '\\') < 0 {
		return text, nil
	}
	clean := make([]byte, 0, len(text))
	var quoted, comment, escaped bool
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		char, wasEscaped := text[:size], escaped
		switch escaped = false; {
		case r == '\n':
			comment = false
		case comment:
		case r == utf8.RuneError:
			return nil, textfile.ErrNotUTF8
		case wasEscaped:
		case r == '\\':
			if escaped = true; !escapesFit(string(text[:min(len(text), len(`\255`))])) {
				return nil, errors.New(`an escape goes up to \255`)
			}
		case r == '"':
			quoted = !quoted
		case quoted:
		case r == ';':
			comment = true
		case r == '“', r == '”', r == '„':
			return nil, errors.New(`a curly quote; write " instead`)
		case unicode.Is(unicode.Zs, r):
			char = []byte(" ")
		}
		clean, text = append(clean, char...), text[size:]
	}
	return clean, nil
}
