package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/shortstop-dns/shortstop/testenv"
)

func inUTF16(text string, order binary.AppendByteOrder) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func TestEveryWayToSaveGivesTheSameText(t *testing.T) {
	const want = "; café 東京 😀\n\nwww A 192.0.2.1\n"
	for _, newline := range []string{"\n", "\r\n", "\r"} {
		for _, mark := range []string{"", "\ufeff"} {
			text := mark + strings.ReplaceAll(want, "\n", newline)
			for _, raw := range []string{text, inUTF16(text, binary.LittleEndian), inUTF16(text, binary.BigEndian)} {
				input := []byte(raw)
				if got, err := Decode(input); err != nil || string(got) != want {
					t.Errorf("Decode(%q) = %q, %v", raw, got, err)
				}
				if string(input) != raw {
					t.Errorf("Decode changed its input %q", raw)
				}
			}
		}
	}
}

func TestOtherBytesAreLeftAlone(t *testing.T) {
	for _, raw := range []string{"", "a", "caf\xe9\n", "a\ufeffb"} {
		if got, err := Decode([]byte(raw)); err != nil || string(got) != raw {
			t.Errorf("Decode(%q) = %q, %v", raw, got, err)
		}
	}
}

func TestDamagedTextIsRefused(t *testing.T) {
	start := inUTF16("\ufeffone\r\ntwo", binary.LittleEndian)
	for name, tc := range map[string]struct{ raw, want string }{
		"odd length":      {start + "x", "line 2"},
		"zero byte":       {"one\ntwo TXT \"a\x00b\"\n", "line 2: a zero byte"},
		"gzip":            {"\x1f\x8b\x08\x00", "compressed"},
		"cut pair":        {start + "\x3d\xd8", "line 2"},
		"half a pair":     {start + "\x3d\xd8a\x00", "line 2"},
		"UTF-32, little":  {markUTF32LE + "a\x00\x00\x00", "UTF-32"},
		"UTF-32, big end": {markUTF32BE + "\x00\x00\x00a", "UTF-32"},
	} {
		if _, err := Decode([]byte(tc.raw)); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v, want an error with %q", name, err, tc.want)
		}
	}
}

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "hosts")
	if _, err := Read(path, Small); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
	testenv.Check(t, os.WriteFile(path, []byte("\ufeffa\r\nb"), 0o600))
	if got, err := Read(path, Small); err != nil || string(got) != "a\nb" {
		t.Errorf("got %q, %v", got, err)
	}
	testenv.Check(t, os.Truncate(path, int64(Small)+1))
	if _, err := Read(path, Small); err == nil || err.Error() != path+": the file is larger than the limit of 1 MiB" {
		t.Errorf("huge file: got %v", err)
	}
}

func TestReadOfPipesAndDevNull(t *testing.T) {
	t.Parallel()
	if got, err := Read(os.DevNull, Small); err != nil || len(got) > 0 {
		t.Errorf("%s: got %q, %v", os.DevNull, got, err)
	}
	for want, write := range map[string]func(*os.File){
		"a\nb <nil>":              func(w *os.File) { fmt.Fprint(w, "a\r\nb"); w.Close() },
		"larger than the limit":   func(w *os.File) { fmt.Fprint(w, strings.Repeat("a", 2*int(Small))) },
		"has not finished within": func(w *os.File) { fmt.Fprint(w, "a") },
	} {
		r, w, err := os.Pipe()
		testenv.Check(t, err)
		go write(w)
		text, err := Read(fmt.Sprint("/proc/self/fd/", r.Fd()), Small)
		if got := fmt.Sprintf("%.9s %v", text, err); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		r.Close()
		w.Close()
	}
}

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
	forms["UTF-16LE"] = []byte(inUTF16(markUTF8+text, binary.LittleEndian))
	forms["UTF-16BE, no mark"] = []byte(inUTF16(text, binary.BigEndian))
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
