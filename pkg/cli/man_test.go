package cli

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestManPages(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "man1")
	if status := Main(t.Context(), []string{"man", dir}, nil, io.Discard, t.Output()); status != 0 {
		t.Fatalf("exit status %d", status)
	}
	for name, want := range map[string]string{
		"shortstop.1":             `.BR shortstop\-run (1)`,
		"shortstop-run.1":         `\fB\-\-xdp\fR \fIIFACE\fR`,
		"shortstop-zone-import.1": `\fB\-c, \-\-config\fR \fIFILE\fR`,
	} {
		if page, err := os.ReadFile(filepath.Join(dir, name)); !strings.Contains(string(page), want) {
			t.Errorf("%s lacks %s (%v):\n%s", name, want, err, page)
		}
	}
}

func TestTextIsNeverRoff(t *testing.T) {
	var page roff
	page.add(".PP\n%s", ".a\n.b \\n\n'c")
	if want := ".PP\n\\&.a\n\\&.b \\en\n\\(aqc\n"; page.String() != want {
		t.Errorf("got %q, want %q", page.String(), want)
	}
}
