package textfile

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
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
	if err := os.WriteFile(path, []byte("\ufeffa\r\nb"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, Small); err != nil || string(got) != "a\nb" {
		t.Errorf("got %q, %v", got, err)
	}
	if err := os.Truncate(path, int64(Small)+1); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path, Small); err == nil || err.Error() != path+": the file is larger than the limit of 1 MiB" {
		t.Errorf("huge file: got %v", err)
	}
}
