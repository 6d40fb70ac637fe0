package textfile

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// FuzzDecode holds that Decode and EachLine read the same lines, and that saving text in another way changes none.
func FuzzDecode(f *testing.F) {
	for _, raw := range []string{"a\r\nb\rc\n\nd\x1a", markUTF8 + "bü\n" + markUTF8 + "# \xfc", markUTF16LE + "a\x00\r\x00\n\x00\x3d\xd8\x00\xde", "\x00a\x00\n\x00b"} {
		f.Add([]byte(raw))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		before := bytes.Clone(raw)
		decoded, err := Decode(raw)
		if !bytes.Equal(raw, before) {
			t.Fatal("the input was changed")
		}
		if err != nil || len(decoded) >= MaxLineLen {
			return
		}
		text := string(decoded)
		if strings.ContainsAny(text, "\r\x00") || strings.Contains("\n"+text, "\n"+markUTF8) {
			t.Errorf("%q is not clean", text)
		}
		lines, err := allLines(t, iotest.OneByteReader(bytes.NewReader(raw)))
		if got := strings.Join(lines, "\n"); err != nil || !slices.Equal(significant(got), significant(text)) {
			t.Errorf("EachLine gives %q, %v, and Decode %q", lines, err, text)
		}
		if !utf8.ValidString(text) || strings.HasSuffix(text, endOfFile) {
			return
		}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			saved, _ := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(markUTF8 + strings.ReplaceAll(text, "\n", "\r\n")) // it is valid
			if again, err := Decode([]byte(saved)); err != nil || string(again) != text {
				t.Errorf("%q, saved as %q, gives %q, %v", text, saved, again, err)
			}
		}
	})
}

// significant splits text into lines, less the empty ones at its end. EachLine can't
// tell that a line is the last, so it drops a Ctrl-Z from each.
func significant(text string) (lines []string) {
	for line := range strings.SplitSeq(strings.TrimRight(text, "\n"+endOfFile), "\n") {
		lines = append(lines, strings.TrimRight(line, endOfFile))
	}
	return lines
}
