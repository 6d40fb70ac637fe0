package textfile

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

func allLines(t *testing.T, r io.Reader) (lines []string, err error) {
	t.Helper()
	err = EachLine(r, func(number int, line []byte) error {
		if lines = append(lines, string(line)); number != len(lines) {
			t.Errorf("line %d has the number %d", len(lines), number)
		}
		return nil
	})
	return lines, err
}

func TestEachLineInEveryEncoding(t *testing.T) {
	long := strings.Repeat("x", MaxLineLen)
	text := "one\r\n\r\nbücher\r" + long + long + "rest\r\n\ufefffive\n\nlast"
	want := []string{"one", "", "bücher", long, "five", "", "last"}
	forms := map[string][]byte{"UTF-8": []byte(text), "UTF-8 with a mark": []byte(markUTF8 + text + "\r\n")}
	forms["UTF-16LE"], _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(text))
	forms["UTF-16BE, no mark"], _ = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().Bytes([]byte(text))
	for name, raw := range forms {
		for _, r := range []io.Reader{bytes.NewReader(raw), iotest.HalfReader(bytes.NewReader(raw)), iotest.DataErrReader(bytes.NewReader(raw))} {
			if got, err := allLines(t, r); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s: got %.10q, %v", name, got, err)
			}
		}
	}
}

func TestEachLineJoinsACRAndLFOfTwoReads(t *testing.T) {
	got, err := allLines(t, iotest.OneByteReader(strings.NewReader(strings.Repeat("a\r\n", sniffLen))))
	if err != nil || !slices.Equal(got, slices.Repeat([]string{"a"}, sniffLen)) {
		t.Errorf("got %d lines, %v", len(got), err)
	}
}

func TestEachLineFails(t *testing.T) {
	for _, start := range []string{"a\n", strings.Repeat("a\n", sniffLen)} {
		if _, err := allLines(t, io.MultiReader(strings.NewReader(start), iotest.ErrReader(io.ErrUnexpectedEOF))); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut after %d bytes: got %v", len(start), err)
		}
	}
	if _, err := allLines(t, strings.NewReader(markUTF32LE)); !errors.Is(err, errUTF32) {
		t.Errorf("UTF-32: got %v", err)
	}
}
