package textfile

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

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
		if err != nil {
			t.Fatal(err)
		}
		go write(w)
		text, err := Read(fmt.Sprint("/proc/self/fd/", r.Fd()), Small)
		if got := fmt.Sprintf("%.9s %v", text, err); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		r.Close()
		w.Close()
	}
}
